"""Packs that expire, and plans whose credits last some months more."""

import pytest

from shared.catalog.loading import load_catalog
from shared.core.errors import ConfigError
from tests.support.billing import CATALOG, CATALOG_PATH, DAY
from tests.support.world import only

MIXED = [{"packId": "micro"}, {"packId": "season"}, {"packId": "sprint", "quantity": 2}]


async def bought(world, **order):
    payment = world.stripe.pay(await world.checkout(**order))
    await world.deliver()
    return payment


async def test_packs_and_loose_credits_last_as_long_as_the_catalog_says(world):
    packs = (await world.get("/api/payments/packs")).json()["packs"]
    assert [pack.get("expiresDays", "absent") for pack in packs] == ["absent", "absent", 30, 365]
    session = (await world.post("/api/v1/credits/checkout-session", {"credits": 3})).json()["session_id"]
    world.stripe.pay(session)
    await bought(world, packId="sprint")
    assert await world.grants() == [("3", "2037-02-07T12:00:00Z"), ("40", "2037-03-02T12:00:00Z")]


async def test_one_order_of_several_expiries_is_one_entry_and_a_grant_for_each(world):
    await world.as_service("/spend", {"user_id": "u1", "amount": 10, "overdraw": True})
    payment = await bought(world, items=MIXED)
    assert await world.entries() == [("consumption", "0"), ("purchase", "680"), ("deficit_paydown", "-10")]
    assert await world.grants() == [("70", "2037-03-02T12:00:00Z"), ("500", "2038-01-31T12:00:00Z"), ("100", None)]
    world.stripe.refund(payment)
    await world.deliver()
    assert await world.standing() == ("0", "10")


@pytest.mark.parametrize("record_is_lost", [False, True])
async def test_a_pack_keeps_the_expiry_that_it_was_quoted(world, record_is_lost):
    session = await world.checkout(items=MIXED[:2])
    if record_is_lost:  # as after a restore
        await world.pool.execute("DELETE FROM payments")
    world.stripe.pay(session, delayed=True)
    await world.advance(5 * DAY)
    world.stripe.settle_delayed(session, succeeded=True)
    await world.deliver(runtime=await world.another_runtime(catalog=CATALOG))
    assert await world.grants() == [("500", "2038-02-05T12:00:00Z"), ("100", None)]


async def test_a_refund_of_an_expired_pack_costs_nothing_and_its_failure_brings_nothing(world):
    payment = await bought(world, packId="sprint")
    await world.advance(30 * DAY)
    await bought(world, packId="micro")
    refund = world.stripe.refund(payment)
    await world.deliver()
    assert await world.standing() == ("100", "0")
    world.stripe.fail_refund(refund)
    await world.deliver()
    assert await world.entries() == [("purchase", "40"), ("expiration", "-40"), ("purchase", "100")]


@pytest.mark.parametrize(
    ("days", "status", "grants"),
    [
        ("10", "applied", [("100", "2037-02-10T12:00:00Z")]),
        ("10:0.5, 10:1", "applied", [("1.5", "2037-02-10T12:00:00Z"), ("98.5", None)]),
        *((days, "dead", []) for days in ("0", "soon", "99999", "10:101", "10,20", "10:1.2.3")),
    ],
)
async def test_an_apps_own_session_names_its_expiry_in_metadata(world, days, status, grants):
    world.stripe.buy(metadata={"creditd_account": "user:u1", "creditd_credits": "100", "creditd_expires_days": days})
    await world.deliver(events := world.take_events())
    event = await world.event(*only(events, "checkout.session.completed"))
    assert (event.status, await world.grants()) == (status, grants)
    assert ("creditd_expires_days" in event.reason) == (status == "dead")


async def test_a_month_rolls_over_to_the_end_of_the_second_month_after_it(world):
    subscription = await world.subscribed("price_pro_month")
    assert await world.grants() == [("3000", "2037-04-30T12:00:00Z")]
    await world.spend(1000)
    for _ in range(2):
        await world.renew(subscription)
    assert await world.grants() == [
        ("2000", "2037-04-30T12:00:00Z"),
        ("3000", "2037-05-31T12:00:00Z"),
        ("3000", "2037-06-30T12:00:00Z"),
    ]
    await world.renew(subscription)
    assert await world.balance() == "9000"
    plans = (await world.get("/api/v1/subscriptions/plans")).json()["plans"]
    assert [plan.get("rolloverMonths") for plan in plans] == [None, 2, None, None]


async def test_months_keep_their_rollover_through_a_cancellation_and_an_edit_of_the_catalog(world):
    subscription = await world.subscribed("price_pro_year")
    world.stripe.cancel(subscription, at_period_end=False)
    world.stripe.advance(29 * DAY)
    await world.deliver(runtime=await world.another_runtime(catalog=CATALOG))
    assert await world.grants() == [("3000", "2037-04-30T12:00:00Z"), ("3000", "2037-05-31T12:00:00Z")]


async def test_rollover_counts_from_the_end_of_free_time(world):
    subscription = await world.subscribed("price_pro_month", trial_period_days=14)
    world.stripe.set_trial_end(subscription, world.clock.unix() + 100 * DAY)
    await world.deliver()
    assert await world.grants() == [("100", "2037-07-11T12:00:00Z")]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("rollover = true", "rollover = true\nrollover_months = 1", "plans.saver.rollover_months cannot go with"),
        ("price = 1500", "price = 15.00", "packs.micro.price = 15.00: it must be a whole number of cents"),
        ("price = 2999", 'price = "$29.99"', "professional.monthly.price = '\\$29.99': it must be a whole number of"),
        ("price = 1500", "price = 1500\nexpires_days = 0", "packs.micro.expires_days = 0"),
        ("[credits]", '[allowance]\ncredits = 1\nevery = "week"\n[credits]', 'every = .week.: it must be "month" or'),
        ("[credits]", "[bonuses.signup]\ncredit = 1\n[credits]", "bonuses.signup.credits is missing"),
    ],
)
def test_a_mistake_in_the_catalog_is_named(tmp_path, old, new, cause):
    (tmp_path / "catalog.toml").write_text(CATALOG_PATH.read_text().replace(old, new, 1))
    with pytest.raises(ConfigError, match=cause):
        load_catalog(tmp_path / "catalog.toml")
