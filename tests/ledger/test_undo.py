"""Overdrafts, and undoing a spend after anything that can have happened since."""

import asyncio
import itertools
from uuid import uuid4

import pytest

from shared.ledger.account_ledger import MAX_DEBTS
from tests.support.billing import DAY


async def overdraw(world, amount):
    return (await world.as_service("/spend", {"user_id": "u1", "amount": amount, "overdraw": True})).json()


async def undo(world, entry, amount=None, key=None, http=None):
    body = {"user_id": "u1"} | ({"amount": amount} if amount else {})
    return await world.as_service(f"/spends/{entry['id']}/undo", body, key, http)


async def bought(world):
    payment = world.stripe.buy()
    await world.deliver()
    return payment


async def test_an_overdraft_takes_what_is_available_and_the_next_credits_pay_the_rest(world):
    await world.give(10)
    await world.hold(3)
    entry = await overdraw(world, 12)
    assert [entry[name] for name in ("amount", "owed", "balance_after", "deficit_after")] == ["-7", "5", "3", "5"]
    assert (await world.as_service("/spend", {"user_id": "u1", "amount": 1})).status_code == 402
    entry = await overdraw(world, 1)
    assert (entry["amount"], entry["owed"]) == ("0", "1")
    await bought(world)
    assert await world.standing() == ("97", "0")


@pytest.mark.parametrize(
    ("given", "standing", "owed"), [(10, ("0", "2"), "2"), (11, ("0", "1"), "1"), (20, ("8", "0"), "0")]
)
@pytest.mark.parametrize("timed_out", [False, True])
async def test_work_that_overran_its_hold_is_charged_in_full(world, given, standing, owed, timed_out):
    await world.give(given)
    path = f"/holds/{await world.hold(10, expires_in=60)}/capture"
    world.clock.advance(60 * timed_out)
    assert (await world.as_service(path, {"amount": 12})).status_code == (409 if timed_out else 400)
    first, repeat = [(await world.as_service(path, {"amount": 12, "overdraw": True})).json() for _ in range(2)]
    assert (first["owed"], repeat, await world.standing()) == (owed, first, standing)
    assert (await undo(world, first)).json()["amount"] == "12"
    assert await world.standing() == (str(given), "0")


async def test_a_hold_that_was_released_cannot_be_captured_even_with_overdraw(world):
    await world.give(10)
    await world.as_service(f"/holds/{(hold := await world.hold(10))}/release")
    assert (await world.as_service(f"/holds/{hold}/capture", {"overdraw": True})).json()["code"] == "hold_released"


async def test_undo_refills_the_grants_last_drawn_on_first_each_with_its_own_expiry(world):
    await world.give(10, expires_in_s=DAY)
    await world.give(10)
    entry = await world.spend(14)
    undone = (await undo(world, entry, 5)).json()
    assert [undone[name] for name in ("type", "amount", "undoes")] == ["consumption", "5", entry["id"]]
    assert await world.grants() == [("1", "2037-02-01T12:00:00Z"), ("10", None)]
    refused = await undo(world, entry, 10)
    assert (refused.status_code, refused.json()["remaining"]) == (409, "9")
    assert (await undo(world, entry)).json()["amount"] == "9"
    assert await world.grants() == [("10", "2037-02-01T12:00:00Z"), ("10", None)]
    assert (await undo(world, entry)).status_code == 409


async def test_only_a_spend_of_that_account_can_be_undone(world):
    bonus, entry = await world.give(10), await world.spend(4)
    undone = (await undo(world, entry, 1, "k")).json()
    assert ((await undo(world, entry, 1, "k")).json(), (await undo(world, entry, 2, "k")).status_code) == (undone, 409)
    assert [(await undo(world, each)).status_code for each in (bonus, undone, {"id": uuid4()})] == [404] * 3
    assert (await world.as_service(f"/spends/{entry['id']}/undo", {"user_id": "u2"})).status_code == 404
    assert [(await undo(world, entry, amount)).status_code for amount in ("0", "-1")] == [400] * 2


async def test_racing_undos_never_return_more_than_was_spent(world):
    await world.give(6)
    entry, apis = await overdraw(world, 10), itertools.cycle([world.http, await world.another_api()])
    answers = await asyncio.gather(*(undo(world, entry, 3, http=next(apis)) for _ in range(40)))
    assert sorted(answer.status_code for answer in answers) == [200] * 3 + [409] * 37
    answers = await asyncio.gather(*(undo(world, entry, http=next(apis)) for _ in range(20)))
    assert [answer.json()["amount"] for answer in answers if answer.is_success] == ["1"]
    assert await world.standing() == ("6", "0")


async def test_credits_that_go_back_to_an_expired_grant_expire(world):
    await world.give(10, expires_in_s=DAY)
    entry = await world.spend(10)
    world.clock.advance(DAY)
    await undo(world, entry)
    assert (await world.entries())[2:] == [("consumption", "10"), ("expiration", "-10")]


async def test_undo_cancels_what_the_spend_owes_before_it_refills_anything(world):
    await world.give(10)
    entry = await overdraw(world, 14)
    await undo(world, entry, 3)
    assert await world.standing() == ("0", "1")
    await undo(world, entry, 3)
    assert await world.standing() == ("2", "0")


async def test_an_overdraft_that_was_paid_since_goes_back_to_what_paid_it(world):
    await world.give(10)
    entry = await overdraw(world, 14)
    await world.give(3, expires_in_s=DAY)
    await undo(world, entry, 4)
    assert (await world.grants(), await world.standing()) == ([("3", "2037-02-01T12:00:00Z")], ("3", "0"))


async def test_undoing_a_spend_of_refunded_credits_clears_the_deficit_and_gives_nothing(world):
    payment, entry = await bought(world), await world.spend(30)
    refund = world.stripe.refund(payment)
    await world.deliver()
    await undo(world, entry)
    assert await world.standing() == ("0", "0")
    world.stripe.fail_refund(refund)
    await world.deliver()
    assert await world.standing() == ("100", "0")


async def test_a_bonus_that_covered_a_refund_comes_back_with_its_own_expiry(world):
    payment, entry = await bought(world), await world.spend(100)
    await world.give(60, expires_in_s=DAY)
    world.stripe.refund(payment)
    await world.deliver()
    await undo(world, entry)
    assert await world.grants() == [("60", "2037-02-01T12:00:00Z")]


@pytest.mark.parametrize("how", ["refund", "prorated cancellation"])
async def test_a_pack_that_covered_a_months_reversal_comes_back_though_the_month_has_expired(world, how):
    subscription, entry = await world.subscribed(), await world.spend(1000)
    world.stripe.buy(1000)
    if how == "refund":
        world.stripe.refund(world.stripe.latest_payment(subscription))
    world.stripe.cancel(subscription, at_period_end=False, prorate=how != "refund")
    await world.deliver()
    await world.advance(40 * DAY)
    assert await world.standing() == ("0", "0")
    await undo(world, entry)
    assert await world.grants() == [("1000", None)]


async def test_any_number_of_overdrafts_make_few_debts_and_each_can_be_undone(world):
    items = [{"user_id": "u1", "amount": 1, "overdraw": True, "idempotency_key": str(n)} for n in range(300)]
    results = (await world.as_service("/spend/batch", {"items": items})).json()["results"]
    assert await world.pool.fetchval("SELECT count(*) FROM takings") == MAX_DEBTS
    await bought(world)
    assert await world.standing() == ("0", "200")
    await asyncio.gather(*(undo(world, result["entry"]) for result in results))
    assert await world.standing() == ("100", "0")


@pytest.mark.parametrize("refunded_purchases", [2, 4])
async def test_credits_go_back_along_a_chain_of_refunds_each_of_which_took_the_next_purchase(world, refunded_purchases):
    payment = await bought(world)
    spend = await world.spend(100)
    for _ in range(refunded_purchases - 1):
        previous, payment = payment, await bought(world)
        world.stripe.refund(previous)
        await world.deliver()
    await world.give(100, expires_in_s=DAY)
    world.stripe.refund(payment)
    await world.deliver()
    await undo(world, spend)
    assert await world.grants() == [("100", "2037-02-01T12:00:00Z")]


async def test_an_undo_passes_through_a_refunded_month_that_has_expired(world):
    payment = await bought(world)
    spend = await world.spend(100)
    subscription = await world.subscribed()
    world.stripe.refund(payment)  # takes 100 of the month
    await world.deliver()
    await bought(world)
    world.stripe.refund(world.stripe.latest_payment(subscription))  # takes its 900, and the second purchase
    await world.deliver()
    await world.advance(33 * DAY)
    await undo(world, spend)
    assert await world.grants() == [("1000", "2037-04-01T12:00:00Z"), ("100", None)]
