"""One account that is locked, slow or huge holds up no other."""

import asyncio
import sys
from datetime import UTC, datetime

import pytest

from shared.events import pipeline
from shared.events.settle import release_months
from shared.inbox.outcome import MAX_FAILURES
from shared.ledger import account_ledger, locks, movements, quarantine, queues
from shared.ledger.account_ledger import AccountLedger
from shared.ledger.commands import GrantCredits, Spend
from shared.ledger.model import Account, Cause, ClawbackReason
from shared.ledger.unit_of_work import UnitOfWork
from shared.postgres import isolation
from shared.postgres.idempotency import IdempotencyKey
from tests.support.billing import DAY
from tests.support.world import eventually, holding, only
from workers.jobs import expire_credits

OTHERS = [f"u{n}" for n in range(2, 12)]  # enough to be in every lane
LOCKS = {
    "its row": "SELECT FROM accounts WHERE id = 'user:u1' FOR UPDATE",
    "an update of its row": "UPDATE accounts SET held = held WHERE id = 'user:u1'",
    "its grants": "SELECT FROM grants WHERE account = 'user:u1' FOR UPDATE",
}


async def funded(world, amount=100):
    await asyncio.gather(*(world.give(amount, user_id=user) for user in ("u1", *OTHERS)))


def spend(world, user):
    return world.as_service("/spend", {"user_id": user, "amount": "1"})


@pytest.mark.parametrize("lock", LOCKS)
async def test_others_spend_while_an_account_is_locked_and_its_own_spends_go_through_afterwards(world, lock):
    await funded(world)
    async with holding(world, LOCKS[lock]):
        stuck = [asyncio.create_task(spend(world, "u1")) for _ in range(30)]  # more than the pool has connections
        for _ in range(3):
            answers = await asyncio.gather(*(spend(world, user) for user in OTHERS))
            assert {answer.status_code for answer in answers} == {200}
        assert not any(task.done() for task in stuck)
    assert {answer.status_code for answer in await asyncio.gather(*stuck)} == {200}
    assert (await world.balance(), await world.balance("user:u2")) == ("70", "97")


async def test_a_spend_gives_up_on_an_account_that_stays_locked_and_is_safe_to_repeat(world, monkeypatch):
    monkeypatch.setattr(quarantine, "MAX_LOCKED_S", 0.1)
    await funded(world)
    body = {"user_id": "u1", "amount": "1"}
    async with holding(world):
        refused = await world.as_service("/spend", body, key="job")
    assert (refused.status_code, refused.json()["code"], refused.headers["retry-after"]) == (503, "account_busy", "5")
    assert (await world.as_service("/spend", body, key="job")).json()["balance_after"] == "99"


async def test_reads_that_must_post_an_expiry_wait_without_taking_the_pool(world):
    await funded(world)
    await world.give(5, expires_in_s=1)
    world.clock.advance(2)
    async with holding(world):
        reads = [asyncio.create_task(world.get("/api/v1/credits/balance")) for _ in range(30)]
        assert {answer.status_code for answer in await asyncio.gather(*(spend(world, u) for u in OTHERS))} == {200}
        assert not any(task.done() for task in reads)
    assert {answer.json()["credit_balance"] for answer in await asyncio.gather(*reads)} == {"100"}


async def test_a_batch_of_events_applies_around_a_locked_account(world):
    payment = world.stripe.buy()
    await world.deliver()
    world.stripe.refund(payment, 2500)
    for user in ("u1", *OTHERS):
        world.stripe.buy(7, account=f"user:{user}")
    async with holding(world):
        await world.process(only(world.take_events(), "checkout.session.completed", "refund.created"))
        assert [await world.balance(f"user:{user}") for user in OTHERS] == ["7"] * len(OTHERS)
        await world.retry_now()
        waiting = await world.pool.fetch("SELECT account, failures, reason FROM events WHERE status = 'waiting'")
        assert [tuple(row) for row in waiting] == [("user:u1", 0, "another transaction holds a lock that it needs")] * 2
    await world.retry_now()
    assert (await world.balance(), await world.unsettled()) == ("82", [])


def holding_id(world, stripe_id):
    """As another worker does, for as long as its batch takes."""
    return holding(world, f"SELECT pg_advisory_xact_lock(hashtextextended('{stripe_id}', 0))")


@pytest.fixture
def endless_patience(monkeypatch):
    monkeypatch.setattr(isolation, "PATIENT_WAIT_MS", 30_000)
    monkeypatch.setattr(isolation, "SHARED_S", 30)


@pytest.mark.parametrize("shared", ["payment", "billing"])
async def test_a_batch_of_events_waits_for_another_workers_and_is_not_broken_up(world, endless_patience, shared):
    ids = {"payment": world.stripe.buy(7), "billing": f"billing of {world.stripe.subscribe()}"}
    outwaited = f"""SELECT true FROM pg_locks JOIN pg_database ON oid = database WHERE datname = current_database()
                    AND waitstart < now() - interval '{2 * isolation.LOCK_WAIT_MS} ms'"""
    async with holding_id(world, ids[shared]):
        batch = asyncio.create_task(world.process(world.take_events()))
        await eventually(lambda: world.pool.fetchval(outwaited))
        assert (await world.as_service("/spend", {"user_id": "u1", "amount": 1})).status_code == 402  # it is not locked
    await batch
    assert await world.balance() == "1007"
    assert await world.pool.fetchval("SELECT max(attempts + failures) FROM events") == 1


async def test_a_batch_of_events_has_no_patience_once_it_has_locked_accounts(world, endless_patience):
    await funded(world)
    for user in ("u1", *OTHERS):
        world.stripe.buy(7, account=f"user:{user}")
    async with holding(world), asyncio.timeout(20):
        await world.process(only(world.take_events(), "checkout.session.completed"))
    assert (await world.balance(), await world.balance("user:u2")) == ("100", "107")


async def test_a_batch_of_events_applies_around_a_payment_that_stays_locked(world, monkeypatch):
    monkeypatch.setattr(isolation, "PATIENT_WAIT_MS", 100)
    stuck, *_ = (world.stripe.buy(7, account=f"user:{user}") for user in ("u1", *OTHERS))
    async with holding_id(world, stuck):
        await world.process(only(world.take_events(), "checkout.session.completed"))
        await world.sweep()
        assert [await world.balance(f"user:{user}") for user in ("u1", *OTHERS)] == ["0"] + ["7"] * len(OTHERS)
    await world.retry_now()
    assert (await world.balance(), await world.unsettled()) == ("7", [])


async def test_sweeps_pass_over_a_locked_account(world):
    for user in ("u1", "u2"):
        await world.subscribed("price_saver_year", account=f"user:{user}")
        await world.give(5, expires_in_s=DAY, user_id=user)
    world.clock.advance(31 * DAY)
    posted = "SELECT array_agg(balance / 1000000 ORDER BY id) FROM accounts"
    async with holding(world):
        await expire_credits(world.runtime)
        assert await world.pool.fetchval(posted) == [705, 700]
        assert [await release_months(world.runtime) for _ in range(2)] == [True, False]
        assert await world.pool.fetchval(posted) == [705, 1400]
    await release_months(world.runtime)
    assert await world.pool.fetchval(posted) == [1400, 1400]


async def slow_down(world, *users):
    """Every entry of theirs takes longer than any transaction may, while Postgres answers all else."""
    accounts = ", ".join(f"'user:{user}'" for user in users)
    await world.pool.execute(f"""
        CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(20); RETURN NEW; END $$;
        CREATE TRIGGER slow BEFORE INSERT ON entries FOR EACH ROW
            WHEN (NEW.account IN ({accounts})) EXECUTE FUNCTION dawdle()
    """)


@pytest.fixture
async def slow_u1(world, monkeypatch):
    monkeypatch.setattr(isolation, "SHARED_S", 0.5)
    monkeypatch.setattr(isolation, "ALONE_S", 0.5)
    await funded(world)
    await slow_down(world, "u1")


async def test_slow_accounts_leave_a_batch_time_to_answer_for_the_others(world, monkeypatch):
    """Together, their tries would outlast the request, and take every turn that there is."""
    monkeypatch.setattr(queues, "_BULK_QUEUES", 1)
    monkeypatch.setattr(isolation, "ALONE_S", 9)
    monkeypatch.setattr("shared.core.deadline.REQUEST_S", 11)  # room for a busy machine
    await funded(world)
    await slow_down(world, "u1", "u2")
    items = [{"idempotency_key": "k", "user_id": user, "amount": 1} for user in ("u1", *OTHERS)]
    answer = await world.as_service("/spend/batch", {"items": items})
    assert [result["status"] for result in answer.json()["results"]] == [503] * 2 + [200] * 9
    await world.pool.execute("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'")


async def test_many_locked_accounts_are_watched_by_one_query_at_a_time(world, monkeypatch):
    await funded(world)
    find_locked, under_way, most = locks.find_locked, [], set()

    async def counting(pool, accounts):
        under_way.append(accounts)
        most.add(len(under_way))
        found = await find_locked(pool, accounts)
        under_way.pop()
        return found

    monkeypatch.setattr(locks, "find_locked", counting)
    watch = locks.LockWatch(world.pool)
    async with holding(world, "SELECT FROM accounts WHERE id <> 'user:u1' FOR UPDATE"):
        free = await asyncio.gather(*(watch.comes_free(f"user:{user}", 0.2) for user in ("u1", *OTHERS)))
    assert (free, most) == ([True] + [False] * len(OTHERS), {1})


async def test_a_spend_that_times_out_fails_alone(world, slow_u1):
    answers = await asyncio.gather(*(spend(world, user) for user in ("u1", *OTHERS)))
    assert [answer.status_code for answer in answers] == [503] + [200] * len(OTHERS)


async def test_an_event_that_times_out_is_isolated_and_in_the_end_dead(world, slow_u1):
    for user in ("u1", *OTHERS):
        world.stripe.buy(7, account=f"user:{user}")
    events = only(world.take_events(), "checkout.session.completed")
    await world.process(events)
    await world.sweep()
    assert [await world.balance(f"user:{user}") for user in OTHERS] == ["107"] * len(OTHERS)
    for _ in range(MAX_FAILURES - 2):
        await world.retry_now()
    dead = ("checkout.session.completed", "dead", "given up: it took more than 0.5 s (8 times)")
    assert await world.unsettled() == [dead]
    await world.pool.execute("DROP TRIGGER slow ON entries")
    assert (await pipeline.replay(world.runtime, events[0]["id"])).status == "applied"


async def test_what_cannot_be_afforded_loads_no_grant(world, monkeypatch):
    for _ in range(5):
        await world.give(1)
    keep, loaded = UnitOfWork._keep, []
    monkeypatch.setattr(UnitOfWork, "_keep", lambda self, grants: loaded.extend(kept := keep(self, grants)) or kept)
    for path in ("/spend", "/holds"):
        assert (await world.as_service(path, {"user_id": "u1", "amount": 6})).status_code == 402
    assert loaded == []


async def test_a_spend_can_be_afforded_with_what_its_own_batch_gives(world):
    for _ in range(5):
        await world.give(1)
    give = GrantCredits("user:u1", IdempotencyKey.of("user:u1", "give", "k", 1), "bonus", 10**6, Cause("One"))
    spend = Spend("user:u1", IdempotencyKey.of("user:u1", "spend", "k", 6), 6 * 10**6, Cause("All"))
    _, entry = await asyncio.gather(*map(world.runtime.ledger.run, (give, spend)))
    assert (entry.amount, entry.balance_after) == (-6 * 10**6, 0)


async def test_a_refund_reaches_across_15000_grants(world):
    payment = world.stripe.buy(15_000)
    await world.deliver()
    await world.spend(15_000)
    async with isolation.limited(world.pool, alone=True) as connection:
        ledger = await UnitOfWork.lock(connection, ["user:u1"], world.clock)
        for _ in range(15_000):
            ledger["user:u1"].grant("bonus", 10**6, Cause("One"))
        await ledger.save()
    refund = world.stripe.refund(payment)
    await world.deliver()
    assert (await world.standing(), await world.unsettled()) == (("0", "0"), [])
    world.stripe.fail_refund(refund)
    await world.deliver()
    assert (await world.standing(), await world.unsettled()) == (("15000", "0"), [])


def crowded(size):
    """Many debts, paid by many grants at once; then as many spends, and a reversal across what is left."""
    book, cause = AccountLedger(Account("user:u1"), datetime.now(UTC)), Cause("")
    for _ in range(3 * size):
        book.grant("bonus", 1, cause)
    hold = book.hold(3 * size, datetime.max.replace(tzinfo=UTC), None, None)
    for n in range(size):
        book.take_back(1, ClawbackReason(f"cs_{n}"), [], cause)
    book.release(hold)
    for _ in range(size):
        book.spend("consumption", 1, cause)
    book.take_back(size, ClawbackReason("cs_last"), [], cause)
    book.restore(size, "cs_last", cause)
    assert (book.account.balance, book.account.deficit) == (size, 0)


def test_the_books_work_grows_in_step_with_the_grants_in_play():
    """Counted in lines run and ids compared, so that the machine's speed has no say."""

    def work(size):
        count = 0

        def trace(frame, _event, _argument):
            nonlocal count
            count += 1
            return trace if frame.f_code.co_filename in (account_ledger.__file__, movements.__file__) else None

        sys.settrace(trace)
        try:
            crowded(size)
        finally:
            sys.settrace(None)
        return count

    assert work(400) < 4.2 * work(100)
