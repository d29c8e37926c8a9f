from datetime import timedelta

import pytest

from shared.core.errors import StripeFailed
from shared.events import catchup
from shared.gateway.event_types import EVENT_TYPES
from tests.support.billing import DAY, HOUR


async def catch_up(world, since=None):
    reading = await catchup.begin_pass(world.runtime, since)
    while not reading.done:
        reading = await catchup.read_page(world.runtime, reading)
    await world.sweep()
    return reading


def test_stripe_can_list_all_our_types_at_once():
    assert len(EVENT_TYPES) <= 20


async def test_catch_up_pages_through_what_was_missed_and_waits_out_429s(world):
    for n in range(230):
        payment = world.stripe.buy(credits=2)
        if n == 100:
            await world.deliver(world.take_events()[-30:])
    world.stripe.refund(payment)
    world.stripe.fail_next(2, 429, "/v1/events")
    reading = await catch_up(world)
    assert (reading.listed, reading.new, await world.balance(), await world.unsettled()) == (232, 222, "458", [])


async def test_the_cursor_overlaps_and_moves_only_when_a_pass_is_whole(world):
    await catch_up(world)
    world.clock.advance(-300)  # Stripe's clock is behind ours
    world.stripe.buy()
    world.clock.advance(DAY)
    world.stripe.fail_next(2, 500, "/v1/events")
    with pytest.raises(StripeFailed):
        await catch_up(world)
    assert (await catch_up(world, since=world.clock.now() - timedelta(hours=1))).listed == 0
    assert (await catch_up(world)).new == 1
    assert (await catch_up(world)).listed == 0


async def test_a_gap_older_than_stripe_keeps_is_warned_of(world):
    assert (await catch_up(world)).gap_warning is None
    world.clock.advance(31 * DAY)
    assert (
        "Those from 2037-01-31T11:50:00Z to 2037-02-01T12:00:00Z cannot be read" in (await catch_up(world)).gap_warning
    )


async def test_any_worker_can_go_on_with_a_scheduled_pass(world):
    await catch_up(world)
    for _ in range(150):
        world.stripe.buy(credits=1)
    world.clock.advance(HOUR)
    assert (await catchup.continue_scheduled_pass(world.runtime), await world.balance()) == (True, "100")
    assert (await catchup.continue_scheduled_pass(await world.another_runtime()), await world.balance()) == (
        False,
        "150",
    )


async def test_only_an_event_whose_webhook_is_overdue_is_warned_of(world, logs):
    await catch_up(world)
    for wait_s in (1, 61):
        world.stripe.buy()
        world.clock.advance(wait_s)
        await catchup.continue_scheduled_pass(world.runtime)
        assert [line["count"] for line in logs if "no webhook" in line["event"]] == [1] * (wait_s > 60)
    assert await world.balance() == "200"
