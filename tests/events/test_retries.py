"""Events that may be another app's, and events that a worker with an older catalog met."""

import asyncio
import copy
from datetime import timedelta
from functools import partial

import pytest
from msgspec.structs import replace

from shared.events import pipeline
from shared.events.settle import price_add_ons
from shared.gateway import pace
from tests.support.billing import CATALOG, DAY, catalog_with
from tests.support.world import eventually, only

NEW_PLAN = {"name": "New", "monthly_credits": 77, "monthly": {"price": 5000, "stripe_price": "price_unlisted"}}


async def pass_time(world, **time):
    """For the inbox, whose retries go by the wall clock."""
    query = "UPDATE events SET received_at = received_at - $1::interval, retry_at = retry_at - $1::interval"
    await world.pool.execute(query, timedelta(**time))


async def foreign_refunds(world, count):
    for _ in range(count):
        world.stripe.refund(world.stripe.buy(metadata={}))
    await world.process(only(world.take_events(), "refund.created", "charge.refunded"))


async def test_stripe_is_asked_once_about_each_event_of_another_apps_refund(world):
    await foreign_refunds(world, 3)
    for minutes in (2, 10, 60, 24 * 60, 48 * 60):
        await pass_time(world, minutes=minutes)
        while await pipeline.retry_strangers(world.runtime):
            pass
        await world.retry_now()
    assert [request.path for request in world.stripe.requests] == ["/v1/invoice_payments"] * 6
    assert await world.pool.fetchval("SELECT array_agg(DISTINCT status) FROM events") == ["ignored"]


async def test_our_refund_goes_ahead_of_any_number_of_another_apps(world):
    payment = world.stripe.buy()
    await world.deliver()
    await foreign_refunds(world, 60)
    await pass_time(world, minutes=5)
    world.stripe.refund(payment, 2500)
    await world.process(only(world.take_events(), "charge.refunded"))
    await pipeline.retry_due(world.runtime)
    assert (await world.balance(), [request.path for request in world.stripe.requests]) == ("75", ["/v1/refunds"])


async def test_a_worker_finds_a_refund_of_ours_among_the_strangers(world):
    subscription = world.stripe.subscribe()
    world.stripe.refund(world.stripe.latest_payment(subscription), 250)
    await world.deliver(only(world.take_events(), "invoice.paid", "refund.created"))
    await pass_time(world, minutes=2)
    world.stripe.fail_next(10**6, 400, "/v1/events")  # catch-up would bring the link
    await world.start_worker()
    await eventually(lambda: world.pool.fetchval("SELECT balance = 750000000 FROM accounts"))


async def test_all_workers_take_turns_at_stripe_and_requests_do_not(world, monkeypatch):
    waits, sleep = [], asyncio.sleep

    async def note(seconds):
        waits.append(seconds)
        await sleep(0)

    monkeypatch.setattr(pace, "asyncio", type("Sleeper", (), {"sleep": staticmethod(note)}))
    for runtime in (world.runtime, await world.another_runtime()) * 5:
        with pace.paced(runtime.redis, 1):
            await runtime.gateway.price("price_basic_month")
    await world.checkout()
    assert (len(waits), waits[0], 5 < waits[-1] <= 9) == (10, 0, True)


@pytest.fixture
async def deployed(world):
    """A process whose catalog has one more plan."""
    return await world.another_runtime(catalog=catalog_with("new", **NEW_PLAN))


@pytest.mark.parametrize("linked", [False, True])
async def test_events_for_a_new_plan_are_applied_once_a_worker_knows_its_price(world, deployed, linked):
    customer = world.stripe.create_customer({})
    await world.as_admin("PUT", f"/api/v1/admin/customers/{customer}", {"user_id": "u1"})
    world.stripe.subscribe("price_unlisted", None if linked else "user:u1", customer=customer)
    await world.deliver(only(world.take_events(), "invoice.paid", "customer.subscription.updated"))
    assert (await pipeline.retry_for_prices(world.runtime), await world.balance()) == (False, "0")
    assert [await pipeline.retry_for_prices(deployed) for _ in range(2)] == [True, False]
    assert (await world.balance(), await world.unsettled()) == ("77", [])
    assert (await world.subscription())["subscription"]["plan"] == "new"


def with_new_plan_beside_it(world):
    world.stripe.subscribe()
    [invoice] = only(world.take_events(), "invoice.paid")
    lines = invoice["data"]["object"]["lines"]["data"]
    lines.append(copy.deepcopy(lines[0]) | {"id": "il_new", "pricing": {"price_details": {"price": "price_unlisted"}}})
    return [invoice]


@pytest.mark.parametrize(("days", "entries"), [(1, ["1000", "77"]), (60, ["1000"])])
async def test_a_line_that_was_taken_for_an_add_on_is_valued_unless_it_is_long_past(world, deployed, days, entries):
    await world.deliver(with_new_plan_beside_it(world))
    world.clock.advance(days * DAY)
    assert await price_add_ons(world.runtime) is False
    assert [await price_add_ons(deployed) for _ in range(2)] == [True, False]
    assert [amount for kind, amount in await world.entries() if kind == "subscription"] == entries


async def test_a_listed_add_on_stays_one(world, deployed):
    listing = await world.another_runtime(catalog=replace(CATALOG, add_on_stripe_prices=("price_unlisted",)))
    await world.deliver(with_new_plan_beside_it(world), listing)
    assert (await price_add_ons(deployed), await world.balance()) == (False, "1000")


async def test_a_new_worker_does_both_by_itself(world, deployed):
    await world.deliver(with_new_plan_beside_it(world))
    await world.subscribed("price_unlisted")
    await world.start_worker(catalog=deployed.catalog)
    await eventually(lambda: world.pool.fetchval("SELECT balance = 1154000000 FROM accounts"))


async def test_linking_a_customer_retries_only_the_events_that_waited_for_it(world):
    linked, other = (world.stripe.create_customer({}) for _ in range(2))
    for customer in (linked, other):
        await world.subscribed("price_basic_month", None, customer=customer)
    await world.pool.execute("UPDATE events SET retry_at = 'epoch' WHERE status = 'waiting'")
    tries = partial(world.pool.fetchval, "SELECT sum(attempts) FROM events WHERE customer = $1", other)
    before = await tries()
    (await world.as_admin("PUT", f"/api/v1/admin/customers/{linked}", {"user_id": "u1"})).raise_for_status()
    assert (await world.balance(), await tries()) == ("1000", before)
    assert before > 0
