"""Every request is answered while Postgres is frozen, and none is cut short for waiting on someone else."""

import asyncio
import dataclasses
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from types import SimpleNamespace
from urllib.parse import urlsplit

import httpx2
import pytest
from websockets.exceptions import InvalidStatus

from services.api.routes import websocket
from services.http import web
from services.process.lifecycle import Roles, listen, running
from shared.admin import export
from shared.config.settings import settings_from
from shared.core import deadline
from shared.postgres.leases import lease
from tests.api.test_websocket import close_reason, open_socket, receive
from tests.console.test_console import sign_in
from tests.support.billing import bearer, token
from tests.support.world import eventually

SHORT_S = 0.5


@pytest.fixture
def shorten(monkeypatch):
    return lambda: monkeypatch.setattr(deadline, "REQUEST_S", SHORT_S)


@asynccontextmanager
async def relay(port, flowing):
    """Passes bytes to and from a local port while `flowing` is set. Requests to cancel a query freeze too."""
    links = set()

    async def copy(reader, writer):
        with suppress(ConnectionError):
            while data := await reader.read(65536):
                await flowing.wait()
                writer.write(data)
        writer.close()

    async def link(reader, writer):
        links.add(asyncio.current_task())
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    async with await asyncio.start_server(link, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1]
    await asyncio.wait(links, timeout=5)


@pytest.fixture
async def freezable(world):
    """Another API, with a metrics port, whose Postgres can be frozen."""
    flowing = asyncio.Event()
    flowing.set()
    with settings_from(world.environment) as read:
        core, api = read.core(), read.api()
    async with AsyncExitStack() as stack:
        port = urlsplit(core.database_url).port
        relayed = await stack.enter_async_context(relay(port, flowing))
        core = dataclasses.replace(core, database_url=core.database_url.replace(f":{port}/", f":{relayed}/"))
        sockets = [stack.enter_context(listen("127.0.0.1", 0)) for _ in range(2)]
        url, private = (f"http://127.0.0.1:{sock.getsockname()[1]}" for sock in sockets)
        await stack.enter_async_context(running(Roles(core=core, api=api), *sockets, clock=world.clock))
        http = await stack.enter_async_context(httpx2.AsyncClient(base_url=url, trust_env=False, timeout=6))
        stack.callback(flowing.set)
        yield SimpleNamespace(http=http, url=url, private=private, freeze=flowing.clear, thaw=flowing.set)


async def test_everything_is_answered_while_postgres_is_frozen(world, freezable, shorten, monkeypatch):
    http, user = freezable.http, bearer(token())
    await world.give(5)
    session = await world.checkout()
    await sign_in(world)
    http.cookies = world.http.cookies
    await asyncio.gather(*(http.get("/readyz") for _ in range(10)))  # opens connections, to be frozen in mid-query
    monkeypatch.setattr(web, "_PROBE_TIMEOUT_S", SHORT_S)
    monkeypatch.setattr(websocket, "_RECHECK_S", (0.1, 0.1))
    async with open_socket(freezable.url) as socket:
        await receive(socket)
        shorten()
        freezable.freeze()
        scrape, ready, page, csv, *answers = await asyncio.gather(
            http.get(f"{freezable.private}/metrics"),
            http.get("/readyz"),
            http.get("/console"),
            http.get("/console/ledger.csv"),
            http.get("/api/payments/history", headers=user),
            http.get("/api/v1/credits/balance", headers=user),
            http.get(f"/api/payments/session/{session}?wait=30", headers=user),
            http.post("/api/payments/checkout", json={"packId": "micro"}, headers=user | {"Idempotency-Key": "k"}),
            world.as_service("/spend", {"user_id": "u1", "amount": "1"}, http=http),
        )
        assert await close_reason(socket) == (1013, "database_unavailable")
    assert {(each.status_code, each.json()["code"]) for each in answers} == {(503, "database_unavailable")}
    assert (ready.status_code, page.status_code, csv.status_code) == (503, 503, 503)
    assert "That did not work" in page.text
    assert "Content-Security-Policy" in page.headers
    assert 'creditd_dependency_up{store="postgres"} 0.0' in scrape.text
    with pytest.raises(InvalidStatus, match="503"):
        await open_socket(freezable.url, world.service_key, "?user_id=u1")
    freezable.thaw()

    async def recovered():
        return (await http.get("/api/v1/credits/balance", headers=user)).is_success

    await eventually(recovered)


async def test_neither_an_answer_nor_a_probe_waits_for_a_cancellation_that_hangs(shorten, monkeypatch):
    shorten()
    monkeypatch.setattr(web, "_PROBE_TIMEOUT_S", 0.05)
    over, sent = asyncio.Event(), asyncio.Queue()

    async def hang(*_):
        try:
            await over.wait()
        finally:
            await over.wait()

    app = web.App([web.endpoint("/", hang, ["GET"])])
    request = asyncio.create_task(app({"type": "http", "method": "GET", "path": "/"}, None, sent.put))
    async with asyncio.timeout(10):
        assert await web.reachable({"Postgres": hang}) == {"Postgres": False}
        assert (await sent.get())["status"] == 503
    over.set()
    await request
    assert sent.qsize() == 1  # its body, and no second answer


async def test_a_long_poll_a_slow_body_and_a_wait_for_a_lease_outlast_the_deadline(world, shorten):
    session = await world.checkout()

    async def slowly():
        yield b'{"packId":'
        await asyncio.sleep(2 * SHORT_S)
        yield b'"micro"}'

    shorten()
    async with lease(world.pool, "customer:user:u2"):
        waiting = asyncio.create_task(world.post("/api/payments/checkout", {"packId": "micro"}, "u2"))
        poll, slow = await asyncio.gather(
            world.get(f"/api/payments/session/{session}", wait=2 * SHORT_S),
            world.http.post("/api/payments/checkout", content=slowly(), headers=bearer(token())),
        )
        assert not waiting.done()
    assert (poll.json()["status"], slow.status_code, (await waiting).status_code) == ("pending", 200, 200)


async def test_an_export_outlasts_the_deadline(world, shorten, monkeypatch):
    for _ in range(8):
        await world.give(1)
    await sign_in(world)

    async def slow_page(work):
        await asyncio.sleep(SHORT_S / 4)
        return await deadline.within(work)

    monkeypatch.setattr(export, "_PAGE", 1)
    monkeypatch.setattr(export, "within", slow_page)
    shorten()
    assert len((await world.http.get("/console/ledger.csv")).text.splitlines()) == 9


async def test_a_lease_is_given_up_when_its_request_runs_out_of_time(world):
    with pytest.raises(TimeoutError):
        async with deadline.deadline(0.2), lease(world.pool, "turn"):
            await asyncio.Event().wait()
    await eventually(lambda: world.pool.fetchval("SELECT count(*) = 0 FROM leases"))


async def test_work_that_is_done_does_not_wait_for_its_lease_to_be_given_up(world):
    async with world.pool.acquire() as other, other.transaction(), deadline.deadline(5), lease(world.pool, "turn"):
        await other.execute("SELECT FROM leases FOR UPDATE")
    await eventually(lambda: world.pool.fetchval("SELECT count(*) = 0 FROM leases"))


async def test_the_deadline_stands_still_until_the_last_of_several_pauses_ends():
    ended = []

    async def pause(seconds):
        with deadline.paused():
            await asyncio.sleep(seconds)
        ended.append(seconds)

    async def work():
        async with deadline.deadline(0.2):
            await asyncio.gather(pause(0.01), pause(0.5))
            await asyncio.Event().wait()

    with pytest.raises(TimeoutError):
        await work()
    assert ended == [0.01, 0.5]


async def test_deadlines_that_fall_together_each_cancel_only_their_own_block():
    go_on = asyncio.Event()

    async def hang():
        async with deadline.deadline(0.1):
            await go_on.wait()

    async def leave_in_time():
        async with deadline.deadline(0.1):
            pass
        await go_on.wait()

    async def pause():
        async with deadline.deadline(0.1):
            with deadline.paused():
                await go_on.wait()

    spared = asyncio.gather(leave_in_time(), pause())
    ends = await asyncio.gather(hang(), hang(), return_exceptions=True)
    go_on.set()
    assert ([type(end) for end in ends], await spared) == ([TimeoutError] * 2, [None] * 2)
