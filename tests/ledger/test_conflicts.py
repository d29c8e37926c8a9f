"""Spending without locks, and what happens when someone else gets in between the read and the write."""

import asyncio
from types import SimpleNamespace
from uuid import UUID

import pytest
from prometheus_client import REGISTRY

from shared.core.errors import TooFewCredits
from shared.ledger import batch, contention, unit_of_work
from shared.ledger.commands import ReleaseHold, Spend
from shared.ledger.model import Cause
from shared.ledger.unit_of_work import UnitOfWork
from shared.postgres.database import can_skip_transactions
from shared.postgres.idempotency import IdempotencyKey
from tests.support.world import eventually, holding


@pytest.fixture(autouse=True)
def locked(world, monkeypatch):
    """The accounts of each batch that took locks."""
    if not can_skip_transactions(world.pool):
        pytest.skip("behind a pooler, every batch takes locks")
    run, batches = batch.BatchExecutor._run, []

    def noting(executor, connection, commands):
        batches.extend([commands.accounts] * connection.is_in_transaction())
        return run(executor, connection, commands)

    monkeypatch.setattr(batch.BatchExecutor, "_run", noting)
    return batches


def conflicts():
    return REGISTRY.get_sample_value("creditd_ledger_batches_total", {"locked": "conflict"})


def before_the_write(monkeypatch, work):
    write_unless = unit_of_work.write_unless

    async def once(*arguments):
        monkeypatch.setattr(unit_of_work, "write_unless", write_unless)
        await work()
        return await write_unless(*arguments)

    monkeypatch.setattr(unit_of_work, "write_unless", once)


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
    release = ReleaseHold("user:u1", UUID(await world.hold(10)))
    spend = Spend("user:u1", IdempotencyKey.of("user:u1", "spend", "k", 10), 10 * 10**6, Cause("All"))
    ledger, write_unless, on_its_way = world.runtime.ledger, unit_of_work.write_unless, []

    async def lost(_connection, *writes):
        monkeypatch.setattr(unit_of_work, "write_unless", write_unless)
        on_its_way.extend(writes)
        raise ConnectionResetError

    monkeypatch.setattr(unit_of_work, "write_unless", lost)
    await asyncio.gather(ledger.run(release), ledger.run(spend), return_exceptions=True)
    with pytest.raises(TooFewCredits):
        await ledger.run(spend)
    async with world.pool.acquire() as connection:
        assert await write_unless(connection, *on_its_way) == ["user:u1"]
    assert await world.balance() == "10"


async def test_a_write_that_stalls_lets_go_of_its_accounts(world):
    await world.give(10)
    async with holding(world, "SELECT FROM grants FOR UPDATE"):
        spending = asyncio.create_task(world.spend(1))
        waiting = (
            "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE 'WITH conflicts%'"
        )
        await eventually(lambda: world.pool.fetchval(waiting))
        await eventually(lambda: world.pool.fetchval(f"SELECT ({waiting}) = 0"))
    assert (await spending)["balance_after"] == "9"


async def test_after_a_conflict_only_that_account_takes_locks_and_only_for_a_time(world, monkeypatch, locked):
    now_s = [0]
    monkeypatch.setattr(contention, "time", SimpleNamespace(monotonic=lambda: now_s[0]))
    for user in ("u1", "u2"):
        await world.give(10, user_id=user)
    locked.clear()
    before = conflicts()
    before_the_write(monkeypatch, lambda: world.pool.execute("UPDATE accounts SET held = held"))
    for user in ("u1", "u1", "u2"):
        await world.spend(1, user)
    now_s[0] += contention.FIRST_BACK_OFF_S
    await world.spend(1)
    assert (locked, conflicts() - before) == ([{"user:u1"}] * 2, 1)


def test_the_back_off_doubles_while_conflicts_go_on_and_is_forgotten_after_a_pause(monkeypatch):
    now_ms = [0]
    monkeypatch.setattr(contention, "time", SimpleNamespace(monotonic=lambda: now_ms[0] / 1000))
    accounts = contention.Contention()

    def back_off_ms():
        accounts.note_conflict(["a"])
        began_ms = now_ms[0]
        while accounts.affects({"a", "b"}):
            now_ms[0] += 1
        return now_ms[0] - began_ms

    assert [back_off_ms() for _ in range(9)] == pytest.approx([20, 40, 80, 160, 320, 640, 1280, 2000, 2000], abs=1)
    now_ms[0] += 2001
    assert back_off_ms() == pytest.approx(20, abs=1)


async def test_grants_that_another_process_spends_between_two_reads_are_a_conflict(world, monkeypatch, logs):
    for _ in range(6):
        await world.give(1)
    api, load, before = await world.another_api(), UnitOfWork.load_to_spend, conflicts()

    async def overtaken(books, needs):
        monkeypatch.setattr(UnitOfWork, "load_to_spend", load)
        await world.as_service("/spend", {"user_id": "u1", "amount": 4}, http=api)
        await load(books, needs)

    monkeypatch.setattr(UnitOfWork, "load_to_spend", overtaken)
    refused = await world.as_service("/spend", {"user_id": "u1", "amount": 5})
    assert (refused.status_code, refused.json()["available"], conflicts() - before) == (402, "2", 1)
    assert [line["level"] for line in logs if "do not add up" in line.get("error", "")] == ["warning"]


async def test_a_fault_is_logged_and_is_not_hidden_by_a_second_try(world, monkeypatch, locked, logs):
    await world.give(10)
    locked.clear()
    apply, faults = Spend.apply, [ZeroDivisionError]

    def faulty_once(spend, book):
        if faults:
            raise faults.pop()
        return apply(spend, book)

    monkeypatch.setattr(Spend, "apply", faulty_once)
    assert (await world.as_service("/spend", {"user_id": "u1", "amount": 1})).status_code == 500
    assert [type(line["exc_info"]) for line in logs if line["level"] == "error"] == [ZeroDivisionError]
    assert (locked, await world.balance()) == ([], "10")
