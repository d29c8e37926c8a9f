"""What the console says of lost writes, and of what Stripe has refused or has yet to do."""

import asyncio

import pytest

from shared.admin.log import Operator
from shared.flows.tasks import retry_stripe_tasks
from shared.recovery.marks import LOST_WRITES
from shared.recovery.tasks import LEASE
from tests.console.test_console import sign_in
from tests.console.test_support import read, send, words
from tests.support.mishaps import lose_writes, refuse_top_up
from tests.support.top_ups import Topper
from tests.support.world import eventually

ACCOUNT = "/account?id=user:u1"
CLOSE = "/close?id=user:u1"

pytestmark = pytest.mark.catalog("[top_up]")


@pytest.fixture(autouse=True)
async def _signed_in(world):
    await sign_in(world)


@pytest.fixture
async def ann(world):
    await world.give(100)
    topper = Topper(world)
    await topper.agree(when_short=True)
    return topper


async def test_every_page_tells_an_operator_of_lost_writes_and_none_tells_a_stranger(world):
    assert LOST_WRITES not in await read(world, "")
    await lose_writes(world)
    await eventually(lambda: world.runtime.marks.is_halted)
    for path in ("", "/money", "/accounts", ACCOUNT, "/events", "/notifications", "/keys", "/log", "/nowhere"):
        assert words(await world.http.get(f"/console{path}")).startswith(LOST_WRITES), path
    world.http.cookies.clear()
    assert LOST_WRITES not in await read(world, "/sign-in")


async def test_a_closing_that_stripe_fails_is_shown_as_unfinished_until_a_worker_has_finished_it(world):
    await world.subscribed()
    world.stripe.fail_next(999, 500, "/v1/subscriptions")
    answer = await send(world, CLOSE, confirmed="yes")
    assert (answer.status_code, answer.headers["location"]) == (303, "/console/account?id=user%3Au1")
    page = await read(world, ACCOUNT)
    error = await world.pool.fetchval("SELECT error FROM stripe_tasks")
    assert "This account was closed" not in page
    assert "not finished at Stripe. The customer may still be billed" in page
    assert f"void its open invoices Failed once. {error}" in page
    assert f"{error} user:u1" in await read(world, "")
    assert "user:u1 closing" in await read(world, "/accounts")
    assert "not yet at Stripe" in await read(world, CLOSE)

    world.stripe.failures.clear()
    world.clock.advance(LEASE.total_seconds())
    await retry_stripe_tasks(world.runtime)
    page = await read(world, ACCOUNT)
    assert ("This account was closed" in page, "at Stripe" in page + await read(world, "")) == (True, False)
    assert "user:u1 closed" in await read(world, "/accounts")


async def test_a_link_closes_nothing_and_a_form_that_is_sent_twice_at_once_closes_it_whole(world):
    await world.subscribed()
    assert ("Close user:u1?" in await read(world, f"{CLOSE}&confirmed=yes"), await world.balance()) == (True, "1000")
    answers = await asyncio.gather(*(send(world, CLOSE, confirmed="yes") for _ in range(2)))
    assert [answer.status_code for answer in answers] == [303, 303]
    assert "This account was closed" in await read(world, ACCOUNT)


async def test_the_overview_names_overdue_steps_that_no_worker_has_tried(world):
    await world.pool.execute(
        "INSERT INTO stripe_tasks (account, kind, subject, created_at, due_at) "
        "VALUES ('user:u1', 'closing', '', now(), now())"
    )
    assert "overdue: 1. Check that a worker is running" in await read(world, "")
    assert "this account is still open" in await read(world, ACCOUNT)


async def test_a_rule_shows_its_problem_and_once_deleted_that_a_charge_may_still_go_through(world, ann):
    ann.set_card("insufficient_funds")
    await ann.spend(60)
    await ann.work()
    page = await read(world, ACCOUNT)
    assert "Not charging: insufficient funds. No try before 2037-01-31 13:00:00 UTC." in page
    assert "below 50 credits, and when a spend or hold is refused" in page

    world.stripe.fail_next(999, 400)
    await ann.ask("DELETE")
    page = await read(world, ACCOUNT)
    assert ("consent to top-ups has ended" in page, "Its charge may still go through" in page) == (True, True)


async def test_a_refusal_of_the_sellers_is_on_the_overview_and_on_the_account(world, ann):
    assert "only you can mend" not in await read(world, "") + await read(world, ACCOUNT)
    reason = await refuse_top_up(ann)
    for path in ("", ACCOUNT):
        page = await read(world, path)
        assert ("only you can mend" in page, reason in page) == (True, True)


async def test_an_ended_consent_and_a_recovery_are_put_in_words(world, ann):
    await world.pool.execute("UPDATE top_up_rules SET status = 'paused', reason = 'consent_ended'")
    async with Operator(world.pool, "console", None).does("recover"):
        pass
    assert "The customer must agree again" in await read(world, ACCOUNT)
    assert "Recover from lost writes" in await read(world, "/log")
