"""uvicorn's server, adapted to share a process with other services and to disconnect stalled clients."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from starlette.types import ASGIApp

from services.http.capacity import Capacity
from services.http.http_connection import HttpConnection
from services.http.socket_connection import MAX_MESSAGE_BYTES, SocketConnection

KEEP_ALIVE_S = 75  # longer than load balancers keep an idle connection
UNREAD_S = 60

_DRAIN_S = 10
_TICKS_PER_CHECK = 10  # uvicorn ticks ten times a second


class Server(uvicorn.Server):
    def __init__(self, app: ASGIApp) -> None:
        config = uvicorn.Config(
            app,
            http=HttpConnection,
            ws=SocketConnection,
            ws_max_size=MAX_MESSAGE_BYTES,
            ws_per_message_deflate=False,  # compression would take far more memory than the messages do
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            backlog=4096,
            timeout_keep_alive=KEEP_ALIVE_S,
            timeout_graceful_shutdown=_DRAIN_S,
        )
        super().__init__(config)
        self.server_state = Capacity()
        self._unread: dict[asyncio.Transport, tuple[int, float]] = {}  # bytes unsent, and since when

    async def on_tick(self, counter: int) -> bool:
        if counter % _TICKS_PER_CHECK == 0:
            self._check_clients(asyncio.get_running_loop().time())
        return await super().on_tick(counter)

    def _check_clients(self, now: float) -> None:
        """Enforce read and write timeouts. One pass over all connections costs far less than a timer per request."""
        earlier, self._unread = self._unread, {}
        for connection in list(self.server_state.connections):
            if isinstance(connection, HttpConnection):
                connection.check_time(now)
            transport = connection.transport
            if unsent := transport.get_write_buffer_size():
                before, since = earlier.get(transport, (0, now))
                if unsent == before and now - since >= UNREAD_S:
                    transport.abort()  # closing would wait for the client to read
                else:
                    self._unread[transport] = (unsent, since if unsent == before else now)

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the process handles signals itself, because it has more than this server to stop

    def stop(self) -> None:
        self.should_exit = True
