"""Limits for one port: open connections, and the bytes of requests that are still arriving.

At a limit, the connection that has kept us waiting longest is closed. Refusing new connections instead would let
stalled clients block Stripe's webhooks. A normal request arrives quickly, so it is never the oldest.
"""

import resource
from collections import OrderedDict
from typing import Protocol

from uvicorn.server import ServerState

MAX_CONNECTIONS = 10_000
SMALL_REQUEST_BYTES = 64 * 1024  # small requests have their own budget, so a flood of large ones cannot evict them
MAX_SMALL_BYTES = 16 * 2**20
MAX_LARGE_BYTES = 64 * 2**20


class Occupant(Protocol):
    def give_way(self) -> None:
        """Close the connection immediately, and release the capacity that it holds."""


class _Budget:
    def __init__(self, most_bytes: int) -> None:
        self._free_bytes = most_bytes
        self._held: OrderedDict[Occupant, int] = OrderedDict()

    def hold(self, occupant: Occupant, size: int) -> None:
        self._free_bytes -= size - self._held.get(occupant, 0)
        self._held[occupant] = size
        while self._free_bytes < 0:
            oldest = next(iter(self._held))
            self.release(oldest)
            oldest.give_way()

    def release(self, occupant: Occupant) -> None:
        self._free_bytes += self._held.pop(occupant, 0)


class Capacity(ServerState):
    def __init__(self) -> None:
        super().__init__()
        most_files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        # Leave a quarter of the file descriptors for Postgres, Redis, Stripe and the other port.
        self._most_connections = min(MAX_CONNECTIONS, most_files * 3 // 4) if most_files > 0 else MAX_CONNECTIONS
        self._small, self._large = _Budget(MAX_SMALL_BYTES), _Budget(MAX_LARGE_BYTES)
        self.awaited: OrderedDict[Occupant, None] = OrderedDict()  # connections waiting on their client, oldest first

    def make_room(self) -> bool:
        """If a new connection exceeds the limit, close the longest-waiting one. False if all the others are busy."""
        if len(self.connections) <= self._most_connections:
            return True
        if not self.awaited:
            return False
        self.awaited.popitem(last=False)[0].give_way()
        return True

    def hold(self, occupant: Occupant, size: int) -> None:
        if size <= SMALL_REQUEST_BYTES:
            self._small.hold(occupant, size)
        else:
            self._small.release(occupant)
            self._large.hold(occupant, size)

    def release(self, occupant: Occupant) -> None:
        self._small.release(occupant)
        self._large.release(occupant)
