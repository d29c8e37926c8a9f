"""Limits reads to a few of the pool's connections, shared fairly, so that costly reads leave the rest for spends."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from shared.core.errors import RateLimited, Unavailable

MAX_READS_EACH = 100  # running or waiting
MAX_READS = 1000


@dataclass(slots=True)
class _Line:
    front: asyncio.Semaphore
    length: int = 0


class FairShare:
    """Each owner has a queue. Only its first `slots_each` reads compete for slots, so a long queue delays no others."""

    def __init__(self, slots: int, *, slots_each: int = 1) -> None:
        self._slots = asyncio.Semaphore(max(1, slots))
        self._slots_each = slots_each
        self._lines: dict[str, _Line] = {}
        self._reads = 0

    @asynccontextmanager
    async def slot(self, owner: str) -> AsyncIterator[None]:
        line = self._lines.get(owner) or _Line(asyncio.Semaphore(self._slots_each))
        if line.length >= MAX_READS_EACH:
            detail = f"At most {MAX_READS_EACH} pages of one account or list may be asked for at once."
            raise RateLimited("too_many_reads", detail, retry_after_s=1)
        if self._reads >= MAX_READS and (line.length or len(self._lines) >= MAX_READS):
            # An owner's first read is limited only by the number of owners, so long queues cannot block other owners.
            raise Unavailable("overloaded", "Too many requests are waiting.", retry_after_s=1)
        self._lines[owner] = line
        line.length += 1
        self._reads += 1
        try:
            async with line.front, self._slots:
                yield
        finally:
            line.length -= 1
            self._reads -= 1
            if not line.length:
                del self._lines[owner]
