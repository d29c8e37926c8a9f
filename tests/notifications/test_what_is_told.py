"""Which changes call for a notification, and what it says."""

import asyncio

import pytest

from shared.flows.notifications import warn_of_expiries
from tests.support.backend import NOWHERE, told, types_told
from tests.support.billing import DAY
from tests.support.world import copy_of
from workers.jobs import expire_credits

pytestmark = [pytest.mark.settings(**NOWHERE), pytest.mark.catalog("", "low_balance = 50")]


async def test_each_crossing_is_told_once_with_the_balance_of_that_moment(world):
    await world.give(100)
    await world.spend(50)
    assert await types_told(world) == ["credits.granted"]
    await world.spend("0.000001")
    [low] = await told(world)
    balance = (await world.get("/api/v1/credits/balance")).json()
    data = {"account": "user:u1", "user_id": "u1", "org_id": None, "sequence": 2, "balance": balance, "threshold": "50"}
    assert low == {"type": "balance.low", "timestamp": "2037-01-31T12:00:00Z", "data": data}
    for change, expected in [
        (world.spend("9.999999"), []),
        (world.spend(40), ["balance.depleted"]),
        (world.give(10), []),
        (world.spend(10), ["balance.depleted"]),
        (world.give(50), ["balance.restored"]),
        (world.spend(50), ["balance.low", "balance.depleted"]),
    ]:
        await change
        assert await types_told(world, "balance") == expected


@pytest.mark.catalog("")
async def test_with_no_threshold_there_is_only_empty_or_not(world):
    await world.give(5, org_id=7)
    await world.as_service("/spend", {"org_id": 7, "user_id": "u1", "amount": "5"})
    await world.give("0.5", org_id=7)
    found = await told(world, "balance")
    assert [each["type"] for each in found] == ["balance.depleted", "balance.restored"]
    assert (found[0]["data"]["org_id"], found[0]["data"]["user_id"]) == (7, None)


@pytest.mark.settings
async def test_with_no_url_nothing_is_written(world):
    world.stripe.buy()
    await world.deliver()
    await world.spend(100)
    assert await told(world) == []


async def test_a_thousand_spends_at_once_across_the_threshold_give_one(world):
    await world.give(1020)
    apis, turns = [world.http, await world.another_api()], asyncio.Semaphore(50)

    async def spend(number):
        async with turns:
            return await world.as_service("/spend", {"user_id": "u1", "amount": "1"}, http=apis[number % 2])

    assert {answer.status_code for answer in await asyncio.gather(*map(spend, range(1000)))} == {200}
    assert [(each["type"], each["data"]["balance"]["credit_balance"]) for each in await told(world, "balance")] == [
        ("balance.low", "49")
    ]


async def test_holds_cross_nothing_and_expiries_captures_and_undos_do(world):
    await world.give(45)
    await world.give(30, expires_in_s=DAY)
    await world.as_service(f"/holds/{await world.hold(75)}/release")
    entry = (await world.as_service(f"/holds/{await world.hold(30)}/capture")).json()
    assert await types_told(world, "balance") == ["balance.restored", "balance.low"]
    await world.as_service(f"/spends/{entry['id']}/undo", {"user_id": "u1"})
    assert await types_told(world) == ["balance.restored"]
    world.clock.advance(DAY)
    await expire_credits(world.runtime)
    assert await types_told(world) == ["balance.low"]


async def test_credits_that_only_pay_a_deficit_restore_nothing(world):
    await world.give(60)
    await world.as_service("/spend", {"user_id": "u1", "amount": "160", "overdraw": True})
    await told(world)
    await world.give(100)
    [granted] = await told(world)
    assert (granted["data"]["amount"], granted["data"]["balance"]["credit_balance"]) == ("100", "0")


@pytest.mark.catalog("[allowance]\ncredits = 100", "low_balance = 50")
async def test_an_allowance_that_is_due_counts_as_there(world):
    await world.spend(10)
    world.clock.advance(DAY)
    await expire_credits(world.runtime)
    await world.spend(10)
    assert await told(world) == []
    await world.spend(60)
    world.clock.advance(28 * DAY)
    await expire_credits(world.runtime)
    low, restored = await told(world)
    assert (low["type"], restored["data"]["balance"]) == (
        "balance.low",
        (await world.get("/api/v1/credits/balance")).json(),
    )
    assert (await warn_of_expiries(world.runtime), await told(world)) == (False, [])


async def test_a_purchase_its_refund_and_the_undoing_are_told_once_however_often_stripe_says_so(world):
    async def deliver():
        events = world.take_events()
        await world.deliver([*events, *map(copy_of, events)])
        return {each["type"]: each["data"] for each in await told(world)}

    session = world.stripe.open_purchase()
    intent = world.stripe.pay(session)
    bought = await deliver()
    assert bought["payment.completed"]["payment"] == (await world.get(f"/api/payments/session/{session}")).json()
    assert [bought["credits.granted"]["entry"]] == (await world.get("/api/v1/credits/history")).json()["transactions"]
    await world.spend(30)
    refund = world.stripe.refund(intent)
    taken = await deliver()
    assert (list(taken), taken["credits.reversed"]["amount"], taken["credits.reversed"]["reference_id"]) == (
        ["balance.low", "balance.depleted", "credits.reversed"],
        "-100",
        session,
    )
    world.stripe.fail_refund(refund)
    back = await deliver()
    assert (back["credits.reversed"]["amount"], back["credits.reversed"]["sequence"], len(back)) == ("100", 7, 2)


async def test_a_checkout_that_fails_is_told(world):
    world.stripe.expire(await world.checkout())
    await world.deliver()
    [failed] = await told(world)
    assert (failed["type"], failed["data"]["payment"]["status"]) == ("payment.failed", "failed")


async def test_a_subscription_is_told_of_whenever_the_api_would_answer_otherwise(world, shape):
    async def changes():
        await world.deliver()
        found = await told(world)
        current = await world.subscription()
        for data in [each["data"] for each in found if each["type"] == "subscription.changed"][-1:]:
            assert [data["has_subscription"], data["subscription"], data["plan_details"]] == list(current.values())
        return sorted(each["type"] for each in found)

    subscription = world.stripe.subscribe()
    assert await changes() == ["credits.granted", "payment.completed", "subscription.changed"]
    world.stripe.update_subscription(subscription, {"metadata": {"note": "of no interest"}})
    assert await changes() == []
    world.stripe.advance(world.stripe.period_left_s(subscription))
    assert await changes() == ["credits.granted", "subscription.changed"]
    world.stripe.change_plan(subscription, "price_basic_year")
    assert "subscription.changed" in await changes()
    world.stripe.update_subscription(subscription, {"metadata": {"creditd_account": "user:u2"}})
    await world.deliver()
    assert [(each["data"]["user_id"], each["data"]["has_subscription"]) for each in await told(world, "subs")] == [
        ("u1", False),
        ("u2", True),
    ]


async def test_an_expiry_is_warned_of_once_and_only_if_credits_are_left(world):
    for user in ("u1", "u2"):
        await world.give(10, expires_in_s=10 * DAY, user_id=user)
    await world.spend(4)
    await world.spend(10, "u2")
    await world.subscribed(account="user:u3")
    warnings = []
    for seconds in (7 * DAY - 1, 1, 1, 20 * DAY):
        world.clock.advance(seconds)
        await asyncio.gather(warn_of_expiries(world.runtime), warn_of_expiries(world.runtime))
        warnings.append(
            [(each["data"]["amount"], each["data"]["expires_at"]) for each in await told(world, "credits.exp")]
        )
    assert warnings == [[], [("6", "2037-02-10T12:00:00Z")], [], []]


@pytest.mark.catalog("[bonuses.welcome]\ncredits = 5\nexpires_days = 2")
async def test_a_warning_names_the_bonus_that_expires(world):
    await world.as_service("/bonuses", {"user_id": "u1", "bonus": "welcome"})
    await warn_of_expiries(world.runtime)
    assert [each["data"]["reference_id"] for each in await told(world, "credits.expiring")] == ["welcome"]


async def test_a_change_that_rolls_back_is_not_told(world):
    await world.give(100)
    await told(world)
    await world.pool.execute("ALTER TABLE events ADD CHECK (status <> 'applied')")  # its last write
    world.stripe.buy()
    await world.process(world.take_events())
    assert (await world.balance(), await told(world)) == ("100", [])


async def test_closing_an_account_is_no_running_out(world):
    await world.give(100)
    await world.as_admin("POST", "/api/v1/admin/accounts/close", {"user_id": "u1"})
    assert await types_told(world, "balance") == []
