"""One user's sockets, long polls, deep pages and wrong sign-ins leave room for everyone else."""

import asyncio
import json
from contextlib import AsyncExitStack

import pytest
from websockets.exceptions import InvalidStatus

from services.api import waiting
from services.console import door
from shared.core import fair_share, paging
from shared.core.errors import Unavailable
from shared.flows import lists
from shared.identity.keys import create_key
from tests.api.test_websocket import open_socket
from tests.console.test_console import sign_in
from tests.support.billing import token
from tests.support.world import eventually


@pytest.fixture
async def try_socket(world):
    """Opens a socket and keeps it, or says why it was refused."""
    async with AsyncExitStack() as stack:

        async def attempt(credential, query=""):
            try:
                await stack.enter_async_context(open_socket(world.url, credential, query))
            except InvalidStatus as refusal:
                return refusal.response.status_code, json.loads(refusal.response.body)["code"]
            return "open"

        attempt.close_all = stack.aclose
        yield attempt


async def test_sockets_count_against_the_user_whoever_opens_them_and_on_whichever_account(
    world, try_socket, monkeypatch
):
    monkeypatch.setattr(waiting, "MAX_PER_USER", 2)
    monkeypatch.setattr(waiting, "MAX_PER_SERVED_ACCOUNT", 3)
    refused, service = (429, "too_many_sockets"), world.service_key
    for user in ("u1", "u2"):
        await world.as_admin("PUT", f"/api/v1/admin/orgs/7/members/{user}")
    _, own_key = await create_key(world.pool, "cdk_", "user", "u1")
    assert await try_socket(token("u1"), "?orgId=8") == (403, "not_a_member")  # which keeps no place
    assert await try_socket(token("u1")) == await try_socket(token("u1"), "?orgId=7") == "open"
    assert await try_socket(own_key) == await try_socket(service, "?user_id=u1") == refused
    assert await try_socket(token("u2"), "?orgId=7") == await try_socket(service, "?user_id=u3") == "open"
    assert [await try_socket(service, "?orgId=7") for _ in range(4)] == ["open"] * 3 + [refused]
    assert await try_socket(service, "?orgId=8") == "open"
    await try_socket.close_all()

    async def has_room():
        return await try_socket(token("u1")) == "open"

    await eventually(has_room)


async def test_long_polls_are_capped_but_a_plain_read_never_is(world, try_socket, monkeypatch):
    monkeypatch.setattr(waiting, "MAX_PER_USER", 2)
    monkeypatch.setattr(waiting, "MAX_PER_PROCESS", 3)
    path = f"/api/payments/session/{(session := await world.checkout())}"
    polls = [asyncio.create_task(world.get(path, wait=30)) for _ in range(3)]
    refused = await next(asyncio.as_completed(polls))
    assert (refused.status_code, refused.json()["code"]) == (429, "too_many_long_polls")
    assert "Retry-After" in refused.headers
    assert [await try_socket(token(user)) for user in ("u1", "u2")] == ["open", (503, "overloaded")]
    assert (await world.get(path)).status_code == 200
    world.stripe.pay(session)
    await world.deliver()
    assert sorted(poll.status_code for poll in await asyncio.gather(*polls)) == [200, 200, 429]
    assert await try_socket(token("u2")) == "open"


async def test_a_page_past_the_end_reads_no_rows(world):
    await world.give(1)
    async with world.pool.acquire() as other, other.transaction():
        await other.execute("LOCK entries, grants")
        history = (await world.get("/api/v1/credits/history", page=10**9)).json()
        grants = (await world.get("/api/v1/credits/grants", page=10**9)).json()
    payments = (await world.get("/api/payments/history", page=10**9)).json()
    assert (history["transactions"], history["total"], history["has_more"]) == ([], 1, False)
    assert (grants["grants"], payments["payments"], payments["hasMore"]) == ([], [], False)


async def test_deep_pages_hold_up_neither_spends_nor_first_pages_nor_anothers_deep_page(world, monkeypatch):
    for user in ("u1", "u1", "u2", "u2"):
        await world.give(5, user_id=user)
    over, list_entries = asyncio.Event(), lists.list_entries

    async def slow(pool, account, **page):
        if page["offset"] and account == "user:u1":
            async with pool.acquire():
                await over.wait()
        return await list_entries(pool, account, **page)

    def page(number, user="u1"):
        return world.get("/api/v1/credits/history", user, page=number, limit=1)

    monkeypatch.setattr(lists, "list_entries", slow)
    monkeypatch.setattr(paging, "DEEP_OFFSET", 1)
    monkeypatch.setattr(fair_share, "MAX_READS_EACH", 20)
    deep = [asyncio.create_task(page(2)) for _ in range(21)]
    assert (await next(asyncio.as_completed(deep))).json()["code"] == "too_many_reads"
    await world.spend(1, "u2")
    assert [(await each).status_code for each in (page(1), page(1, "u2"), page(2, "u2"))] == [200] * 3
    over.set()
    assert [len(each.json()["transactions"]) for each in await asyncio.gather(*deep) if each.is_success] == [1] * 20


async def test_owners_take_turns_and_a_full_queue_still_takes_a_newcomer(monkeypatch):
    monkeypatch.setattr(fair_share, "MAX_READS", 3)
    share, order = fair_share.FairShare(1), []

    async def read(owner):
        async with share.slot(owner):
            order.append(owner)
            await asyncio.sleep(0)

    results = await asyncio.gather(*map(read, "aaaabcd"), return_exceptions=True)
    assert "".join(order) == "abcaa"
    assert [n for n, result in enumerate(results) if isinstance(result, Unavailable)] == [3, 6]


async def test_wrong_sign_ins_are_limited_and_logged_and_the_operator_still_gets_in(world, logs):
    answers = [await sign_in(world, world.service_key if n % 2 else f"wrong-{n}") for n in range(40)]
    assert [answer.status_code for answer in answers] == [401] * 10 + [429] * 30
    assert 0 < int(answers[-1].headers["Retry-After"]) <= door.WINDOW_S
    refusals = [line for line in logs if line["event"] == "console sign-in refused"]
    assert [line["wrong_in_window"] for line in refusals] == [*range(1, 12), 16, 32]
    assert "wrong-" not in str(logs)
    assert world.service_key not in str(logs)
    assert (await sign_in(world)).status_code == 303
