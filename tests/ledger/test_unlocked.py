"""Spending without locks, and what happens when someone else gets in between the read and the write."""

import asyncio
from uuid import UUID

import pytest

from shared.core.errors import TooFewCredits
from shared.ledger import unlocked
from shared.ledger.commands import Release, Spend
from shared.ledger.model import Cause
from shared.ledger.unit_of_work import Books
from shared.postgres.database import can_write_if
from shared.postgres.idempotency import Attempt
from tests.support.world import eventually, holding


@pytest.fixture(autouse=True)
def locked(world, monkeypatch):
    """The accounts of each batch that took locks."""
    if not can_write_if(world.pool):
        pytest.skip("behind a pooler, every batch takes locks")
    lock, batches = Books.lock.__func__, []

    def noting(cls, connection, accounts, clock):
        batches.append(accounts := set(accounts))
        return lock(cls, connection, accounts, clock)

    monkeypatch.setattr(Books, "lock", classmethod(noting))
    return batches


def before_the_write(monkeypatch, work):
    write_if = unlocked.write_if

    async def once(*arguments):
        monkeypatch.setattr(unlocked, "write_if", write_if)
        await work()
        return await write_if(*arguments)

    monkeypatch.setattr(unlocked, "write_if", once)


async def test_only_a_new_account_takes_a_lock(world, locked):
    for _ in range(5):
        await world.give(2)
    spend = await world.spend(7)  # more grants than are read at first
    await world.as_service(f"/holds/{await world.hold(3)}/capture", {"amount": "5", "overdraw": True})
    await world.as_service(f"/spends/{spend['id']}/undo", {"user_id": "u1"})
    assert (await world.standing(), locked) == (("5", "0"), [{"user:u1"}])


@pytest.mark.parametrize(
    ("other", "key", "status", "left"), [(6, "b", 402, "4"), (4, "b", 200, "0"), (6, "a", 200, "4")]
)
async def test_a_spend_that_is_overtaken_is_decided_again(world, monkeypatch, other, key, status, left):
    await world.give(10)
    api = await world.another_api()
    before_the_write(monkeypatch, lambda: world.as_service("/spend", {"user_id": "u1", "amount": other}, key, api))
    answer = await world.as_service("/spend", {"user_id": "u1", "amount": 6}, "a")
    assert (answer.status_code, await world.balance()) == (status, left)


async def test_a_refusal_that_a_purchase_overtakes_is_none(world, monkeypatch):
    await world.give(1)
    world.stripe.buy()
    before_the_write(monkeypatch, world.deliver)
    assert (await world.spend(50))["balance_after"] == "51"


async def test_a_batch_is_written_whole_or_not_at_all(world, monkeypatch):
    users = [f"u{n}" for n in range(30)]
    await asyncio.gather(*(world.give(10, user_id=user) for user in users))
    before_the_write(
        monkeypatch, lambda: world.pool.execute("UPDATE accounts SET held = held WHERE id LIKE 'user:u1%'")
    )
    items = [{"idempotency_key": "k", "user_id": user, "amount": 1} for user in users]
    results = (await world.as_service("/spend/batch", {"items": items})).json()["results"]
    assert {result["entry"]["balance_after"] for result in results} == {"9"}


async def test_a_write_that_arrives_late_does_not_charge_a_spend_whose_retry_was_refused(world, monkeypatch):
    """Its connection was lost, but a proxy still had it on its way."""
    await world.give(10)
    release = Release("user:u1", UUID(await world.hold(10)))
    spend = Spend("user:u1", Attempt.of("user:u1", "spend", "k", 10), 10 * 10**6, Cause("All"))
    desk, write_if, on_its_way = world.runtime.desk, unlocked.write_if, []

    async def lost(_connection, *writes):
        monkeypatch.setattr(unlocked, "write_if", write_if)
        on_its_way.extend(writes)
        raise ConnectionResetError

    monkeypatch.setattr(unlocked, "write_if", lost)
    await asyncio.gather(desk.run(release), desk.run(spend), return_exceptions=True)
    with pytest.raises(TooFewCredits):
        await desk.run(spend)
    async with world.pool.acquire() as connection:
        assert not await write_if(connection, *on_its_way)
    assert await world.balance() == "10"


async def test_a_write_that_stalls_lets_go_of_its_accounts(world):
    await world.give(10)
    async with holding(world, "SELECT FROM grants FOR UPDATE"):
        spending = asyncio.create_task(world.spend(1))
        waiting = (
            "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE 'WITH condition%'"
        )
        await eventually(lambda: world.pool.fetchval(waiting))
        await eventually(lambda: world.pool.fetchval(f"SELECT ({waiting}) = 0"))
    assert (await spending)["balance_after"] == "9"
