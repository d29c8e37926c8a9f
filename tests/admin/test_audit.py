"""Each test breaks the books in a way that keeps the ledger's own sums right."""

from contextlib import asynccontextmanager

import pytest

from shared.admin.audit import audit
from shared.events.settle import release_months
from shared.ledger import audit as ledger
from tests.support.billing import DAY
from tests.support.world import only


@asynccontextmanager
async def found_out(world, *checks):
    yield
    assert (await ledger.audit(world.pool)).ok
    differences = (await audit(world.pool)).differences
    assert len(differences) == len(checks), differences
    assert all(check in each.check for check, each in zip(checks, differences, strict=True)), differences
    await world.forget()


async def empty_the_ledger(world):
    tables = "".join(f"DELETE FROM {table};" for table in ("entries", "grants", "accounts"))
    await world.pool.execute(f"BEGIN; SET LOCAL session_replication_role = replica; {tables} COMMIT")


async def test_a_paid_invoice_whose_credits_are_missing(world):
    await world.subscribed()
    async with found_out(world, "plan credits"):
        await empty_the_ledger(world)


async def test_a_paid_invoice_that_never_posted_its_month(world):
    await world.subscribed()
    async with found_out(world, "its lines and reversals"):
        await empty_the_ledger(world)
        await world.pool.execute("UPDATE invoices SET posted = '{}'")


async def test_a_year_that_stopped_releasing_its_months(world):
    await world.subscribed("price_basic_year")
    async with found_out(world, "its lines and reversals"):
        await world.pool.execute("UPDATE invoices SET release_at = NULL")


async def test_an_applied_invoice_with_no_record(world):
    await world.subscribed()
    async with found_out(world, "is recorded"):
        await empty_the_ledger(world)
        await world.pool.execute("DELETE FROM invoices")


async def test_a_paid_invoice_whose_credits_are_doubled(world):
    await world.subscribed()
    async with found_out(world, "plan credits"):
        await world.pool.execute("UPDATE invoices SET posted = '{}'")
        await release_months(world.runtime)
        assert await world.balance() == "2000"


@pytest.mark.parametrize(
    ("kind", "check"), [("purchase", "a purchase's reversals"), ("plan", "its lines and reversals")]
)
@pytest.mark.parametrize("fault", ["never posted", "never undone"])
async def test_a_recorded_refund_that_the_ledger_does_not_follow(world, kind, check, fault):
    payment = world.stripe.buy() if kind == "purchase" else world.stripe.latest_payment(world.stripe.subscribe())
    world.stripe.refund(payment, 100)
    await world.deliver()
    async with found_out(world, check):
        change = "amount_cents = 500" if fault == "never posted" else "status = 'failed'"
        await world.pool.execute(f"UPDATE reversals SET {change}")


async def test_months_and_events_that_wait_for_a_worker_are_no_difference(world):
    subscription = await world.subscribed("price_basic_year")
    world.stripe.refund(world.stripe.latest_payment(subscription), 11_500)
    await world.process(only(world.take_events(), "charge.refunded"))
    world.clock.advance(70 * DAY)
    assert (await audit(world.pool)).ok
