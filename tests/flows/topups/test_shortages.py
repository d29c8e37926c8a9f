"""Top-ups that a refused spend or hold starts, below the threshold and, with `when_short`, above it."""

import pytest

from tests.support.billing import HOUR
from tests.support.top_ups import SETTINGS, Topper

pytestmark = [pytest.mark.settings(**SETTINGS), pytest.mark.catalog("[top_up]")]


async def ask_for(world, amount, path="/holds"):
    return (await world.as_service(path, {"user_id": "u1", "amount": str(amount)})).status_code


@pytest.fixture
async def eager(world):
    """As `ann`, with `when_short`."""
    await world.give(100)
    await (topper := Topper(world)).agree(when_short=True)
    return topper


async def test_a_refused_hold_starts_one_for_an_account_in_deficit(world):
    payment = world.stripe.buy(200)
    await world.deliver()
    await (ann := Topper(world)).agree(pack_id="large", below="20")
    await ann.spend(100)
    world.stripe.refund(payment)
    await world.deliver()
    await ann.work(HOUR)
    assert (await world.standing(), ann.attempts, await ask_for(world, 10)) == (("0", "100"), [], 402)
    await ann.work()
    assert (await world.standing(), await ask_for(world, 10)) == (("2900", "0"), 201)


@pytest.mark.parametrize("path", ["/holds", "/spend"])
async def test_a_refusal_above_the_threshold_starts_none_by_default(world, ann, path):
    assert await ask_for(world, 150, path) == 402
    await ann.work()
    assert ann.invoices == []


@pytest.mark.parametrize("path", ["/holds", "/spend"])
async def test_when_short_starts_one_only_if_one_pack_would_cover_it(world, eager, path):
    assert await ask_for(world, "200.000001", path) == 402
    await eager.work()
    assert (eager.invoices, await ask_for(world, 200, path)) == ([], 402)
    await eager.work()
    await eager.work(HOUR)
    assert (eager.attempts, await world.balance()) == (["succeeded"], "200")


async def test_credits_that_are_held_count_as_missing(world, eager):
    await world.hold(80)
    assert await ask_for(world, 121) == 402
    await eager.work()
    assert (eager.invoices, await ask_for(world, 120)) == ([], 402)
    await eager.work()
    assert await ask_for(world, 120) == 201


@pytest.mark.parametrize("why", ["covered", "stale", "turned off"])
async def test_a_shortage_that_is_over_is_not_charged(world, eager, why):
    await ask_for(world, 150)
    if why == "covered":
        await world.give(50)
    elif why == "turned off":
        await eager.put(when_short=False)
    await eager.work(15 * 60 * (why == "stale"))
    assert (eager.invoices, await eager.state()) == ([], ("active", None))


async def test_when_short_is_a_term_of_the_consent(world, eager):
    assert (await eager.rule())["when_short"] is True
    rule = await eager.put(when_short=False)
    assert (rule["status"], rule["when_short"]) == ("active", False)
    rule = await eager.put(when_short=True)
    assert rule["status"] == "needs_card"
    assert "too low for something that this pack would cover" in (await world.http.get(rule["url"])).text


async def test_a_check_starts_none(world, eager):
    assert await ask_for(world, 150, "/check") == 200
    await eager.work()
    assert eager.invoices == []
