"""uvicorn's WebSocket connection, with a bound on what a client sends.

A limit on message size is not enough: floods of pings, empty messages and empty fragments also take memory.
"""

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

MAX_MESSAGE_BYTES = 4096  # clients are not expected to send messages
MAX_BYTES_PER_S = 16 * 1024


class SocketConnection(WebSocketsSansIOProtocol):
    _room_bytes = 0
    _second_ends_at = float("-inf")

    def data_received(self, data: bytes) -> None:
        if not self.handshake_initiated:  # the handshake arrives complete, and HttpConnection has limited its size
            super().data_received(data)
            return
        if (now := self.loop.time()) >= self._second_ends_at:
            self._room_bytes, self._second_ends_at = MAX_BYTES_PER_S, now + 1
        super().data_received(data[: self._room_bytes])
        self._room_bytes = max(self._room_bytes - len(data), 0)
        if not self.transport.is_closing() and (not self._room_bytes or len(self.frames) > MAX_MESSAGE_BYTES):
            self.transport.abort()
