"""uvicorn's HTTP connection, with bounds on the size of what a client sends and on the time it takes.

uvicorn's httptools parser has neither limit. Middleware cannot add them: it runs only once the headers are complete.
"""

import asyncio
import math
from collections import deque
from contextlib import suppress
from typing import Any, Literal

from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol, RequestResponseCycle

from services.http.capacity import Capacity
from services.http.web import error_response
from shared.core.errors import Problem, RateLimited, Unavailable

MAX_HEAD_BYTES = 64 * 1024  # the request line and headers; also any run of chunk extensions or trailers
MAX_HEADERS = 256  # an empty header takes thirty times as much memory as it does on the wire
MAX_PIPELINED = 100
SILENT_S = 30  # from connecting to the first byte
HEAD_S = 10
BODY_S = 30

_LINGER_S = 2
# Data is parsed in slices. The parser gives no offsets, so a pipelined request can exceed MAX_HEAD_BYTES by one slice.
_SLICE_BYTES = 16 * 1024
_QUEUED_REQUEST_BYTES = 4096  # about what uvicorn keeps for a pipelined request, however short
_NO_SCOPE: Any = None


class _TooSlow(Problem):
    status = 408


class _HeadTooLarge(Problem):
    status = 431


class HttpConnection(HttpToolsProtocol):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        assert isinstance(self.server_state, Capacity)
        self._capacity = self.server_state
        self._reading: Literal["nothing", "head", "body", "no more"] = "nothing"
        self._due_at = self.loop.time() + SILENT_S
        self._head_bytes = self._held_bytes = 0
        self._unanswered: deque[RequestResponseCycle] = deque()
        self._refusal: Problem | None = None  # sent after the responses to earlier requests

    # Called by the transport

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        if self._capacity.make_room():
            self._capacity.awaited[self] = None
        else:
            self.give_way()

    def data_received(self, data: bytes) -> None:
        start = 0
        while start < len(data) and self._reading != "no more" and not self.transport.is_closing():
            part = data[start : start + min(_SLICE_BYTES, MAX_HEAD_BYTES - self._head_bytes)]
            start += len(part)
            self._head_bytes += len(part)  # the parser's callbacks reset this to 0
            self._held_bytes += len(part)
            super().data_received(part)
            if self._head_bytes >= MAX_HEAD_BYTES or len(self.headers or ()) > MAX_HEADERS:
                self._refuse_head()
        self._time_idleness()
        if self._reading == "no more":
            self._drop_parser()
        self._account_for_bytes()

    def connection_lost(self, exc: Exception | None) -> None:
        self._leave()
        super().connection_lost(exc)

    # Called by the parser

    def on_message_begin(self) -> None:
        if self._reading != "no more":
            self._reading, self._due_at = "head", self.loop.time() + HEAD_S
            if self in self._capacity.awaited:
                self._capacity.awaited.move_to_end(self)
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        if len(self.headers) > MAX_HEADERS:
            self._refuse_head()
        elif len(self.pipeline) >= MAX_PIPELINED:
            detail = f"At most {MAX_PIPELINED} requests may wait on one connection."
            self._refuse(RateLimited("too_many_pipelined", detail, retry_after_s=1))
        if self._reading == "no more":
            return
        earlier, self._head_bytes = self.cycle, 0
        super().on_headers_complete()
        if self.cycle is not earlier:  # a WebSocket's handshake has no cycle
            self._reading, self._due_at = "body", self.loop.time() + BODY_S
            self._unanswered.append(self.cycle)
            if self.pipeline:
                self._held_bytes += _QUEUED_REQUEST_BYTES

    def on_body(self, body: bytes) -> None:
        if self._reading == "body":
            self._head_bytes = 0
            super().on_body(body)

    def on_message_complete(self) -> None:
        if self._reading == "body":
            self._reading, self._due_at, self._head_bytes = "nothing", math.inf, 0
            if self._unanswered:
                self._capacity.awaited.pop(self, None)
            super().on_message_complete()

    # Called by uvicorn

    def on_response_complete(self) -> None:
        if self._unanswered:
            answered = self._unanswered.popleft()
            answered.body, answered.scope = bytearray(), _NO_SCOPE  # uvicorn would keep them until the next request
            if answered is self.cycle and self._reading != "head":
                self._forget_head()
        if self.pipeline:
            super().on_response_complete()
        elif not self.transport.is_closing():  # as uvicorn would, less its keep-alive timer: `check_time` does that job
            self.flow.resume_reading()
        self._time_idleness()
        if not self._unanswered:
            self._capacity.awaited[self] = None
            if self._refusal:
                self._send_refusal()
        if self._held_bytes:
            self._account_for_bytes()

    def handle_websocket_upgrade(self) -> None:
        if self._unanswered:  # responses to earlier requests would be mixed in with the WebSocket's frames
            self._refuse(RateLimited("too_many_pipelined", "A WebSocket cannot be opened behind another request."))
        if self._reading != "no more":
            self._leave()
            super().handle_websocket_upgrade()

    # Called by the server

    def check_time(self, now: float) -> None:
        if now < self._due_at:
            return
        self._due_at = math.inf
        if self._reading == "head":
            self._refuse(_TooSlow("request_timeout", f"The headers must arrive within {HEAD_S} s."))
        elif self._reading == "body":
            self._refuse(_TooSlow("request_timeout", f"The body must arrive within {BODY_S} s."))
        else:
            self.transport.close()

    def give_way(self) -> None:
        # Send no 503 on an idle keep-alive connection: the client would read it as the response to its next request.
        if self._reading != "nothing" or self.cycle is None:
            self._refuse(Unavailable("overloaded", "There are too many connections or unfinished requests."))
        self._leave()
        self._drop_parser()
        self.connections.discard(self)
        self.transport.close()
        if self.transport.get_write_buffer_size():
            self.transport.abort()

    def _time_idleness(self) -> None:
        """Start the idle timeout once the last request is fully read and answered. Blank lines do not extend it."""
        if self._reading == "nothing" and not self._unanswered:
            self._due_at = min(self._due_at, self.loop.time() + self.timeout_keep_alive)

    def _account_for_bytes(self) -> None:
        """Count a request's bytes until it is complete and running. After an early response, its body is discarded."""
        if self.pipeline or self._reading == "head" or (self._reading == "body" and self._unanswered):
            self._capacity.hold(self, self._held_bytes)
        else:
            self._held_bytes = 0
            self._capacity.release(self)

    def _forget_head(self) -> None:
        self.url, self.headers, self.scope = b"", [], _NO_SCOPE

    def _drop_parser(self) -> None:
        """Free the parser's partial header at once: thousands of connections can be evicted before the first closes."""
        self._forget_head()
        self.parser = None  # type: ignore[assignment]

    def _refuse_head(self) -> None:
        detail = f"The request line and headers must fit in {MAX_HEAD_BYTES // 1024} KiB and {MAX_HEADERS} fields."
        self._refuse(_HeadTooLarge("headers_too_large", detail))

    def _refuse(self, problem: Problem) -> None:
        """Send an error for the arriving request, after the responses to earlier ones. Accept no more requests."""
        if self._reading == "no more":
            return
        in_body = self._reading == "body"
        self._reading, self._due_at = "no more", math.inf
        if in_body and self.cycle.response_started:  # too late to send an error
            self.cycle.keep_alive = False
            if self.cycle.response_complete:
                self.transport.close()
            return
        if in_body:
            _abandon(self._unanswered.pop())
            if self.pipeline:
                self.pipeline.popleft()
        self._refusal = problem
        if not self._unanswered:
            self._send_refusal()

    def _send_refusal(self) -> None:
        """Send the error, then discard input for `_LINGER_S` before closing.

        Closing with unread input would reset the connection, and the client would lose the response.
        """
        refusal, self._refusal = self._refusal, None
        if refusal is None or self.transport.is_closing():
            return
        answer = error_response(refusal)
        headers = [*self.server_state.default_headers, *answer.raw_headers, (b"connection", b"close")]
        lines = [STATUS_LINE[answer.status_code], *(b"%s: %s\r\n" % header for header in headers), b"\r\n"]
        self.transport.write(b"".join([*lines, answer.body]))
        with suppress(OSError):  # the client may be gone already
            self.transport.write_eof()
        self.flow.resume_reading()
        self._due_at = self.loop.time() + _LINGER_S
        self._account_for_bytes()

    def _leave(self) -> None:
        self._reading = "no more"
        self.pipeline.clear()
        while self._unanswered:
            _abandon(self._unanswered.pop())
        self._capacity.release(self)
        self._capacity.awaited.pop(self, None)


def _abandon(cycle: RequestResponseCycle) -> None:
    """Make the application see this request's client as disconnected."""
    cycle.disconnected, cycle.waiting_for_100_continue, cycle.body = True, False, bytearray()
    cycle.message_event.set()
