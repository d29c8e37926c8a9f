import asyncio
import itertools
import json
from random import Random
from types import SimpleNamespace
from uuid import UUID

import pytest

from shared.ledger.batch import BatchExecutor
from shared.ledger.commands import ReleaseHold, Spend
from shared.ledger.model import Cause
from shared.ledger.queues import MAX_BULK, CommandQueues
from shared.ledger.unit_of_work import UnitOfWork
from shared.postgres.idempotency import IdempotencyKey
from shared.postgres.isolation import Locked
from tests.support.billing import bearer
from tests.support.cluster import Cluster
from tests.support.world import eventually, holding


def item(key, user="u1", amount=1, **more):
    return {"idempotency_key": str(key), "user_id": user, "amount": amount, **more}


async def send(world, items, http=None):
    return (await world.as_service("/spend/batch", {"items": items}, http=http)).raise_for_status().json()["results"]


async def test_each_item_is_answered_in_order_and_a_bad_one_fails_alone(world):
    await world.give(10)
    await world.as_service("/spend", {"user_id": "u1", "amount": 1}, "used")
    items = [
        item("a", amount=4),
        item("b", amount=6),
        item("a", amount="4.0"),
        item("used", amount=2),
        item("c", ammount=1),
        {"user_id": "u1", "amount": 1},
        "a spend",
        {"idempotencyKey": "d", "userId": "u1", "meter": "gpt-6", "units": {}},
        item("e", amount=6, overdraw=True),
    ]
    results = await send(world, items)
    assert [(result["status"], result.get("error", {}).get("code")) for result in results] == [
        (200, None),
        (402, "insufficient_credits"),
        (200, None),
        (409, "idempotency_key_reused"),
        (400, "invalid_body"),
        (400, "idempotency_key_required"),
        (400, "invalid_body"),
        (400, "unknown_meter"),
        (200, None),
    ]
    assert (results[0], results[1]["error"]["available"], await world.standing()) == (results[2], "5", ("0", "1"))


@pytest.mark.parametrize("key", ["job-1", "tâche"])
async def test_items_and_single_spends_share_their_keys(world, key):
    await world.give(10)
    [result] = await send(world, [item(key)])
    single = await world.as_service("/spend", {"user_id": "u1", "amount": "1"}, key.encode())
    assert (single.json(), await world.balance()) == (result["entry"], "9")


async def test_a_batch_has_1_to_1000_items_and_at_most_a_mebibyte(world):
    await world.give(2000)
    for items, status in (
        ([], 400),
        ([item(n) for n in range(1001)], 400),
        ([item(n, description="x" * 500, reference_id="y" * 500) for n in range(1000)], 413),
        ([item(n, description="x" * 500) for n in range(1000)], 200),
    ):
        assert (await world.as_service("/spend/batch", {"items": items})).status_code == status
    assert await world.balance() == "1000"


async def test_one_accounts_items_are_spent_in_their_order(world):
    await world.give(700)
    results = await send(world, [item(n) for n in range(1000)])
    assert [result.get("entry", {}).get("balance_after") for result in results] == [
        *map(str, range(699, -1, -1)),
        *[None] * 300,
    ]


async def test_a_batch_sent_many_times_at_once_among_single_spends_charges_each_item_once(world):
    users, random = [f"u{n}" for n in range(20)], Random(1)
    await asyncio.gather(*(world.give(100, user_id=user) for user in users))
    items = [item(n, users[n % 20]) for n in range(600)]
    apis = itertools.cycle([world.http, await world.another_api(), await world.another_api()])

    async def single(each):
        body = {"user_id": each["user_id"], "amount": 1}
        answer = await world.as_service("/spend", body, each["idempotency_key"], next(apis))
        return [(each["idempotency_key"], answer.json()["id"])]

    async def batch(shuffled):
        results = await send(world, shuffled, next(apis))
        return [
            (each["idempotency_key"], result["entry"]["id"]) for each, result in zip(shuffled, results, strict=True)
        ]

    calls = [*(batch(random.sample(items, 600)) for _ in range(6)), *map(single, random.sample(items, 60))]
    assert len({pair for pairs in await asyncio.gather(*calls) for pair in pairs}) == 600
    assert {await world.balance(f"user:{user}") for user in users} == {"70"}


async def test_a_batch_that_a_crash_cut_off_is_safe_to_send_again(live_world, tmp_path):
    world, users = live_world, [f"u{n}" for n in range(1, 11)]
    await asyncio.gather(*(world.give(1000, user_id=user) for user in users))
    items = [item(n, users[n % 10]) for n in range(1000)]
    spent = "SELECT count(*) FROM entries WHERE type = 'consumption'"
    with Cluster(world.environment, tmp_path) as cluster:
        api = await asyncio.to_thread(cluster.start("api").ready)
        async with holding(world):  # one account's items cannot be done, so the batch cannot end
            request = {"content": json.dumps({"items": items}), "headers": bearer(world.service_key)}
            cut_off = asyncio.create_task(world.http.post(f"{api.url}/api/v1/credits/spend/batch", **request))
            await eventually(lambda: world.pool.fetchval(spent))
            api.end()
        assert isinstance((await asyncio.gather(cut_off, return_exceptions=True))[0], Exception)
    assert 0 < await world.pool.fetchval(spent) < 1000
    assert {result["status"] for result in await send(world, items)} == {200}
    assert {await world.balance(f"user:{user}") for user in users} == {"900"}


async def test_a_lone_spend_does_not_wait_for_a_batch(world, monkeypatch):
    users = [f"u{n}" for n in range(1, 12)]
    await asyncio.gather(*(world.give(1000, user_id=user) for user in users))
    execute, begun, go_on = BatchExecutor.execute, asyncio.Event(), asyncio.Event()

    async def held_back(executor, alone, commands):
        assert len(commands) <= MAX_BULK
        if len(commands) > 1:
            begun.set()
            await go_on.wait()
        return await execute(executor, alone, commands)

    monkeypatch.setattr(BatchExecutor, "execute", held_back)
    api = await world.another_api()
    batch = asyncio.create_task(send(world, [item(n, users[n % 10]) for n in range(1000)], api))
    await begun.wait()
    assert (await world.as_service("/spend", {"user_id": "u11", "amount": 1}, http=api)).status_code == 200
    go_on.set()
    assert {result["status"] for result in await batch} == {200}


async def test_requests_that_wait_for_a_lane_share_a_batch_and_none_is_cut(world):
    batches = []

    async def execute(_alone, items):
        batches.append(len(items))
        return items

    queues = CommandQueues(world.pool, execute)
    sizes = (300, 700, 600, 600)
    requests = [
        [SimpleNamespace(account="user:u1", request=r, number=n) for n in range(k)] for r, k in enumerate(sizes)
    ]
    assert await asyncio.gather(*map(queues.submit_many, requests)) == requests
    assert batches == [1000, 600, 600]


async def test_a_locked_account_fails_only_its_own_items(world, monkeypatch):
    monkeypatch.setattr("shared.ledger.quarantine.MAX_LOCKED_S", 0.1)
    await asyncio.gather(world.give(10), world.give(10, user_id="u2"))
    async with holding(world):
        results = await send(world, [item(1), item(2, "u2")])
    assert [result["status"] for result in results] == [503, 200]


async def test_an_accounts_items_keep_their_order_when_it_is_set_aside_and_moves_again(world):
    done, stalls = [], [Locked]

    async def execute(alone, items):
        if stalls and not alone:
            raise stalls.pop()
        if not alone:
            queues._quarantine.queues.clear()  # as when a lone spend of each has got through
        done.extend(items)
        return items

    queues = CommandQueues(world.pool, execute)
    items = [SimpleNamespace(account="user:u1", number=n) for n in range(3 * MAX_BULK)]
    for other in items[MAX_BULK : 2 * MAX_BULK]:
        other.account = next(name for n in itertools.count(2) if hash(name := f"user:u{n}") % 3 == hash("user:u1") % 3)
    assert await queues.submit_many(items) == items
    own = [each.number for each in done if each.account == "user:u1"]
    assert own == sorted(own)


async def test_requests_for_an_account_that_is_set_aside_each_keep_their_order(world):
    """More are waiting than its batch holds, and that batch has to be tried again."""
    done, tries = [], itertools.count()

    async def execute(alone, items):
        if not alone or not next(tries):
            raise Locked
        done.extend(items)
        return items

    queues = CommandQueues(world.pool, execute)
    requests = [[SimpleNamespace(account="user:u1", name=name, number=n) for n in range(600)] for name in "abc"]
    assert await asyncio.gather(*map(queues.submit_many, requests)) == requests
    assert [[each for each in done if each.name == name] for name in "abc"] == requests


async def test_items_keep_their_order_when_a_batch_is_sent_again_after_a_lost_connection(world, monkeypatch):
    await world.give(500)
    save = UnitOfWork.save

    async def lost(*_):
        monkeypatch.setattr(UnitOfWork, "save", save)
        raise ConnectionResetError

    monkeypatch.setattr(UnitOfWork, "save", lost)
    items = [item(n) for n in range(1000)]
    assert (await world.as_service("/spend/batch", {"items": items})).status_code == 503
    assert [result["status"] for result in await send(world, items)] == [200] * 500 + [402] * 500


async def test_an_item_with_half_an_emoji_fails_alone(world):
    await world.give(10)
    items = [item(1, description="\\ud83d \U0001f600"), item(2, description="cut \ud83d"), item("\ude00")]
    answer = await world.http.post(
        "/api/v1/credits/spend/batch", content=json.dumps({"items": items}), headers=bearer(world.service_key)
    )
    whole, cut, key = answer.json()["results"]
    assert whole["entry"]["description"] == "\\ud83d \U0001f600"
    assert "half of a surrogate pair - at `$.description`" in cut["error"]["detail"]
    assert key["error"]["code"] == "idempotency_key_required"


async def test_a_spend_that_a_release_in_its_batch_makes_affordable_still_draws_in_spending_order(world):
    await world.give(10)
    hold = UUID(await world.hold(10))
    for days in (4, 3, 2, 1):
        await world.give(1, expires_in_s=days * 86_400)
    spend = Spend("user:u1", IdempotencyKey.of("user:u1", "spend", "k", 5), 5 * 10**6, Cause("More than is free"))
    await asyncio.gather(*map(world.runtime.ledger.run, (ReleaseHold("user:u1", hold), spend)))
    assert await world.grants() == [("9", None)]
