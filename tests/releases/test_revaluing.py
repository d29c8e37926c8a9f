"""Invoices that the first release valued wrongly are corrected after the upgrade, as far as its records allow."""

import pytest

from shared.admin.audit import audit
from tests.support.billing import DAY
from tests.support.release import RELEASES
from tests.support.world import copy_of


@pytest.fixture(scope="module")
def pipeline():
    with RELEASES[0].pipeline() as released:
        yield released


@pytest.fixture
def deliver_to_release(world, pipeline):
    async def deliver():
        env = world.environment | {"CREDITD_CATALOG": str(RELEASES[0].catalog_path)}
        await pipeline.apply(env, world.take_events(), world.clock.now(), skip_waits=True)

    return deliver


def refunded_downgrade(stripe):
    """2,500 a month and then 700 from halfway, which leaves $9 to refund."""
    subscription = stripe.subscribe("price_hoarder_month")
    payment = stripe.latest_payment(subscription)
    stripe.advance(14 * DAY)
    stripe.change_plan(subscription, "price_saver_month")
    stripe.refund(payment, 900)
    return subscription


@pytest.mark.parametrize(
    ("cleared", "before", "after"), [(True, "1434.615385", "2300"), (False, "1434.615385", "1530.769231")]
)
async def test_a_refunded_downgrade_gets_back_what_was_taken_twice(world, deliver_to_release, cleared, before, after):
    subscription = refunded_downgrade(world.stripe)
    if cleared:
        world.stripe.clear_balance(world.stripe.state.records[subscription].customer)
    world.stripe.advance(14 * DAY)  # the renewal's $8 is paid by card, or from the balance
    await deliver_to_release()
    assert (await world.balance(), (await audit(world.pool)).differences) == (before, [])
    await world.sweep()
    assert await world.balance() == after


async def test_a_refund_that_an_old_worker_takes_is_corrected_by_a_new_one(world, deliver_to_release):
    refunded_downgrade(world.stripe)
    events = world.take_events()
    world._taken -= 2  # the refund's
    await world.deliver(events[:-2])
    await deliver_to_release()
    assert await world.balance() == "734.615385"
    await world.sweep()
    assert await world.balance() == "1600"


async def test_an_invoice_that_it_recorded_whole_is_not_recorded_again_in_parts(world, deliver_to_release):
    stripe = world.stripe
    first = stripe.subscribe("price_saver_month")
    second = stripe.subscribe("price_saver_month", customer=stripe.state.records[first].customer)
    stripe.advance(14 * DAY)
    stripe.change_plan(first, "price_hoarder_month", invoice_now=False)
    stripe.move_pending(first, second)
    stripe.advance(14 * DAY)
    await deliver_to_release()
    await world.deliver(map(copy_of, stripe.events))
    assert await world.balance() == str(700 + 900 + 2500 + 700 + 700)
