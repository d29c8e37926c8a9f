"""Clients that send too much, too slowly or nothing at all."""

import asyncio
from contextlib import AsyncExitStack

import pytest
from starlette.responses import Response, StreamingResponse
from starlette.routing import WebSocketRoute

from services.http import capacity, http_connection, server
from services.http.web import App, endpoint, read_body
from services.process.lifecycle import in_background, listen
from tests.support.world import eventually

GET = b"GET / HTTP/1.1\r\nHost: x\r\n\r\n"
CHUNKED = b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"
UPGRADE = (
    b"GET /ws HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"
)
OK, TOO_LARGE, TOO_SLOW = (200, None), (431, "headers_too_large"), (408, "request_timeout")
OVERLOADED = (503, "overloaded")
KIB = 1024


def post(declared, sent=None):
    return b"POST / HTTP/1.1\r\nContent-Length: %d\r\n\r\n" % declared + b"x" * (declared if sent is None else sent)


class Site:
    def __init__(self):
        self.go_on, self.waiting = asyncio.Event(), 0
        self.app = App(
            [
                endpoint("/", self.read, ["GET", "POST"]),
                endpoint("/wait", self.wait, ["GET"]),
                endpoint("/endless", self.endless, ["GET"]),
                WebSocketRoute("/ws", self.listen),
            ]
        )

    async def read(self, request):
        await read_body(request, 2048 * KIB)
        return Response(b"read")

    async def wait(self, _request):
        self.waiting += 1
        await self.go_on.wait()
        return Response(b"waited")

    async def endless(self, _request):
        async def parts():
            while True:
                yield b"x" * 1024 * KIB
                await asyncio.sleep(0)

        return StreamingResponse(parts())

    async def listen(self, socket):
        await socket.accept()
        while (await socket.receive())["type"] != "websocket.disconnect":
            pass


@pytest.fixture
async def serve(caplog):
    """Starts the server, once the test has set its limits."""
    async with AsyncExitStack() as stack:

        async def start():
            site, sock = Site(), stack.enter_context(listen("127.0.0.1", 0))
            running = server.Server(site.app)
            await stack.enter_async_context(in_background(running.serve([sock.dup()]), running.stop))
            stack.callback(site.go_on.set)
            site.url, site.state = f"http://127.0.0.1:{sock.getsockname()[1]}", running.server_state
            return site

        yield start
    assert [record for record in caplog.get_records("call") if record.levelname == "ERROR"] == []


ENDLESS = {
    "request line": b"GET /" + b"x" * 200 * KIB,
    "header": b"GET / HTTP/1.1\r\nA: " + b"x" * 200 * KIB,
    "header name": b"GET / HTTP/1.1\r\n" + b"x" * 200 * KIB,
    "many headers": b"GET / HTTP/1.1\r\n" + b"a:\r\n" * 300 + b"\r\n",
    "blank lines": b"\r\n" * 100 * KIB,
    "chunk extension": CHUNKED + b"1;" + b"x" * 200 * KIB,
    "trailer": CHUNKED + b"1\r\nx\r\n0\r\nA: " + b"x" * 200 * KIB,
    "many trailers": CHUNKED + b"1\r\nx\r\n0\r\n" + b"a:\r\n" * 300,
    "handshake": UPGRADE + b"A: " + b"x" * 200 * KIB,
}


@pytest.mark.parametrize("earlier", [0, 2], ids=["alone", "pipelined"])
@pytest.mark.parametrize("kind", ENDLESS)
async def test_what_never_ends_is_refused_after_the_answers_that_are_owed(serve, dial, kind, earlier):
    wire = (await dial((await serve()).url)).send(GET * earlier + ENDLESS[kind])
    assert [await wire.answer() for _ in range(earlier + 1)] == [OK] * earlier + [TOO_LARGE]
    assert await wire.rest() == b""


async def test_each_request_may_have_exactly_64_kib_of_headers_and_a_body_in_any_pieces(serve, dial):
    def head(size):
        return b"GET / HTTP/1.1\r\nA: ".ljust(size - 4, b"x") + b"\r\n\r\n"

    wire = await dial((await serve()).url)
    for request in (head(64 * KIB), post(2048 * KIB), CHUNKED + b"1\r\nx\r\n" * 50_000 + b"0\r\n\r\n", head(64 * KIB)):
        assert await wire.send(request).answer() == OK
    assert await wire.send(head(64 * KIB + 1)).answer() == TOO_LARGE


async def test_only_so_many_requests_wait_on_one_connection(serve, dial):
    site = await serve()
    wire = (await dial(site.url)).send(GET * 5000)
    assert [await wire.answer() for _ in range(102)] == [OK] * 101 + [(429, "too_many_pipelined")]
    wire = (await dial(site.url)).send(GET + UPGRADE + b"\r\n")
    assert [await wire.answer(), await wire.answer()] == [OK, (429, "too_many_pipelined")]


@pytest.mark.parametrize(
    ("limit", "start"),
    [("HEAD_S", b"GET / HTTP/1.1\r\nA: "), ("BODY_S", post(9000, 1)), ("BODY_S", CHUNKED + b"ffff\r\n")],
)
async def test_a_trickle_does_not_put_a_deadline_off(serve, dial, monkeypatch, limit, start):
    monkeypatch.setattr(http_connection, limit, 0.2)
    wire = (await dial((await serve()).url)).send(start)
    answer = asyncio.create_task(wire.answer())
    while not answer.done():
        wire.send(b"x")
        await asyncio.wait([answer], timeout=0.02)
    assert answer.result() == TOO_SLOW


async def test_a_silent_connection_is_closed_but_not_one_that_is_kept_alive_or_waits_for_us(serve, dial, monkeypatch):
    for limit in ("SILENT_S", "HEAD_S", "BODY_S"):
        monkeypatch.setattr(http_connection, limit, 0.5)
    site = await serve()
    kept, waiting = (await dial(site.url)).send(GET), (await dial(site.url)).send(b"GET /wait HTTP/1.1\r\n\r\n\r\n")
    assert await kept.answer() == OK
    assert await (await dial(site.url)).rest() == b""
    site.go_on.set()
    assert await kept.send(GET).answer() == await waiting.answer() == OK


@pytest.mark.parametrize("requests", [1, 3])
async def test_a_connection_that_is_idle_after_its_answers_is_closed(serve, dial, monkeypatch, requests):
    monkeypatch.setattr(server, "KEEP_ALIVE_S", 0.3)
    wire = (await dial((await serve()).url)).send(GET * requests)
    assert [await wire.answer() for _ in range(requests)] == [OK] * requests
    assert await wire.rest() == b""


@pytest.mark.parametrize("more", [b"\r\n", b"xx"], ids=["blank line", "rest of the body"])
async def test_bytes_after_an_answer_do_not_keep_a_connection_for_ever(serve, dial, monkeypatch, more):
    monkeypatch.setattr(server, "KEEP_ALIVE_S", 0.3)
    wire = await dial((await serve()).url)
    await wire.send(GET if more == b"\r\n" else b"POST /nowhere HTTP/1.1\r\nContent-Length: 2\r\n\r\n").answer()
    assert await wire.send(more).rest() == b""


async def test_a_client_that_never_reads_is_dropped(serve, dial, monkeypatch):
    monkeypatch.setattr(server, "UNREAD_S", 0.2)
    site = await serve()
    await (await dial(site.url)).send(b"GET /endless HTTP/1.1\r\n\r\n").reader.readline()
    await eventually(lambda: not site.state.connections and not site.state.tasks)


async def test_a_newcomer_takes_the_oldest_idle_place_and_is_refused_only_when_all_are_at_work(
    serve, dial, monkeypatch
):
    monkeypatch.setattr(capacity, "MAX_CONNECTIONS", 3)
    site = await serve()
    silent = [await dial(site.url) for _ in range(3)]
    working = []
    for oldest in silent:
        working.append((await dial(site.url)).send(b"GET /wait HTTP/1.1\r\n\r\n"))
        assert await oldest.answer() == OVERLOADED
    await eventually(lambda: site.waiting == 3)
    assert await (await dial(site.url)).answer() == OVERLOADED
    site.go_on.set()
    assert [await wire.answer() for wire in working] == [OK] * 3


@pytest.mark.parametrize("start", [post(2000 * KIB, 0), CHUNKED + b"1f4000\r\n"], ids=["declared", "chunked"])
async def test_stalled_bodies_give_way_to_those_that_arrive(serve, dial, monkeypatch, start):
    monkeypatch.setattr(capacity, "MAX_LARGE_BYTES", 5000 * KIB)
    site = await serve()
    small = (await dial(site.url)).send(post(4000, 2000))
    for _ in range(10):
        await (await dial(site.url)).send(start + b"x" * 1999 * KIB).writer.drain()
    await eventually(lambda: len(site.state.connections) <= 3)
    assert await (await dial(site.url)).send(post(2048 * KIB)).answer() == OK
    assert await small.send(b"x" * 2000).answer() == OK


async def test_unfinished_headers_count_as_bytes_in_flight(serve, dial, monkeypatch):
    monkeypatch.setattr(capacity, "MAX_SMALL_BYTES", 100 * KIB)
    site = await serve()
    first, second = [(await dial(site.url)).send(b"GET / HTTP/1.1\r\nA: " + b"x" * 60 * KIB) for _ in range(2)]
    assert await first.answer() == OVERLOADED
    assert await second.send(b"\r\n\r\n").answer() == OK


@pytest.mark.parametrize("frame", [b"\x89\x80abcd", b"\x81\x80abcd"], ids=["pings", "empty messages"])
async def test_a_websocket_that_floods_is_dropped(serve, dial, frame):
    site = await serve()
    wire = (await dial(site.url)).send(UPGRADE + b"\r\n")
    assert b" 101 " in await wire.reader.readuntil(b"\r\n\r\n")
    wire.send(frame * 10_000)
    await eventually(lambda: not site.state.connections)
