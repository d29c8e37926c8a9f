"""Refunds and disputes of invoices: money comes back once, and takes only what it paid for."""

import itertools

import pytest

from tests.support.billing import DAY
from tests.support.world import only

pytestmark = pytest.mark.usefixtures("cents")

HALF_OF_FEBRUARY = 14 * DAY


def customer_of(world, subscription):
    return world.stripe.state.records[subscription].customer


def latest_invoice(world, subscription):
    return world.stripe.state.records[subscription].latest_invoice


async def downgraded(world):
    """Pro, and Basic from halfway, which leaves $10 on the balance. Returns the subscription and its first payment."""
    subscription = await world.subscribed("price_pro_month")
    payment = world.stripe.latest_payment(subscription)
    await world.advance(HALF_OF_FEBRUARY)
    world.stripe.change_plan(subscription, "price_basic_month")
    await world.deliver()
    return subscription, payment


async def granted(world, account="user:u1"):
    """All plan credits, less what was taken back, whether or not they have expired since."""
    await world.runtime.ledger.account(account)
    query = """SELECT coalesce((SELECT sum(amount) FROM grants WHERE account = $1), 0)
                      - coalesce((SELECT sum(amount) FROM takings WHERE account = $1), 0)"""
    return await world.pool.fetchval(query, account) / 10**6


@pytest.mark.parametrize(("refunded", "balance"), [(400, "2000"), (1000, "2000"), (1500, "1500"), (3000, "0")])
async def test_a_refund_first_pays_out_the_credit_of_a_downgrade(world, shape, refunded, balance):
    _, payment = await downgraded(world)
    world.stripe.refund(payment, refunded)
    await world.deliver()
    assert await world.standing() == (balance, "0")


async def test_a_refunded_downgrade_comes_to_the_same_in_every_order(world):
    _, payment = await downgraded(world)
    world.stripe.refund(payment, 1000)
    for order in itertools.permutations(
        only(world.stripe.events, "invoice.paid", "invoice_payment.paid", "refund.created")
    ):
        await world.forget()
        await world.deliver(order)
        assert (await world.standing(), await world.unsettled()) == (("2000", "0"), [])


@pytest.mark.parametrize(("cleared", "total"), [(True, 3000), (False, 2000)])
async def test_the_refund_was_goodwill_if_the_balance_then_pays_a_renewal(world, shape, cleared, total):
    subscription, payment = await downgraded(world)
    world.stripe.refund(payment, 1000)
    if cleared:
        world.stripe.clear_balance(customer_of(world, subscription))
    await world.renew(subscription)
    assert (await granted(world), await world.balance()) == (total, "1000")


async def test_an_invoice_for_something_else_that_uses_the_balance_makes_it_goodwill_too(world, shape):
    subscription, payment = await downgraded(world)
    world.stripe.refund(payment, 1000)
    world.stripe.advance(DAY)
    world.stripe.invoice_customer(customer_of(world, subscription), 600)
    await world.deliver()
    assert await world.balance() == "1400"


async def test_credit_given_after_the_balance_was_cleared_does_not_bring_the_refund_back(world):
    subscription, payment = await downgraded(world)
    customer = customer_of(world, subscription)
    world.stripe.refund(payment, 1000)
    world.stripe.clear_balance(customer)
    await world.renew(subscription)
    world.stripe.adjust_balance(customer, -1000)
    await world.renew(subscription)
    assert await granted(world) == 4000


async def test_a_balance_may_be_cleared_well_before_it_is_refunded(world):
    subscription, payment = await downgraded(world)
    world.stripe.clear_balance(customer_of(world, subscription))
    await world.renew(subscription)
    await world.advance(DAY)
    world.stripe.refund(payment, 1000)
    await world.deliver()
    assert await granted(world) == 3000


async def test_a_refund_before_the_downgrade_had_nothing_to_pay_out(world):
    subscription = await world.subscribed("price_pro_month")
    world.stripe.refund(world.stripe.latest_payment(subscription), 1000)
    await world.advance(HALF_OF_FEBRUARY)
    world.stripe.change_plan(subscription, "price_basic_month")
    await world.deliver()
    assert await world.balance() == "1000"


async def test_a_refund_before_the_downgrade_paid_it_out_if_the_balance_is_then_cleared(world):
    subscription = await world.subscribed("price_pro_month")
    await world.advance(HALF_OF_FEBRUARY - 60)
    world.stripe.refund(world.stripe.latest_payment(subscription), 1000)
    await world.advance(60)
    world.stripe.change_plan(subscription, "price_basic_month")
    world.stripe.clear_balance(customer_of(world, subscription))
    await world.renew(subscription)
    assert await granted(world) == 3000


async def test_invoices_that_do_not_show_the_balance_are_taken_to_leave_their_credit_there(world):
    _, payment = await downgraded(world)
    world.stripe.refund(payment, 1000)
    for invoice in only(world.stripe.events, "invoice.paid"):
        invoice["data"]["object"].update(starting_balance=None, ending_balance=None)
    await world.forget()
    await world.deliver(world.stripe.events)
    assert await world.balance() == "2000"


async def test_a_debt_that_was_collected_with_an_invoice_is_part_of_what_was_paid(world):
    customer = world.stripe.create_customer({})
    world.stripe.adjust_balance(customer, 2000)
    world.stripe.refund(world.stripe.latest_payment(await world.subscribed("price_pro_month", customer=customer)), 2000)
    await world.deliver()
    assert await world.balance() == "1800"


async def test_a_dispute_pays_nothing_out(world):
    _, payment = await downgraded(world)
    world.stripe.dispute(payment, 1000)
    await world.deliver()
    assert await world.balance() == "1000"


@pytest.mark.parametrize("keep_anchor", [True, False])
@pytest.mark.parametrize("undo", ["the credit", "everything", "dispute"])
async def test_renewals_paid_by_card_keep_their_credits_whatever_became_of_the_year(world, keep_anchor, undo):
    subscription = await world.subscribed("price_pro_year")
    payment, customer = world.stripe.latest_payment(subscription), customer_of(world, subscription)
    await world.advance(DAY)
    world.stripe.change_plan(subscription, "price_pro_month", keep_anchor=keep_anchor)
    if undo == "dispute":
        world.stripe.dispute(payment)
    else:
        world.stripe.refund(payment, -world.stripe.retrieve(customer)["balance"] if undo == "the credit" else None)
    world.stripe.clear_balance(customer)
    for _ in range(13):
        await world.renew(subscription)
        await world.spend(3000)
    assert (await world.standing())[1] == "0"


async def test_a_dispute_follows_its_money_into_a_new_subscription_that_the_balance_paid(world):
    first = await world.subscribed("price_pro_year")
    payment, customer = world.stripe.latest_payment(first), customer_of(world, first)
    world.stripe.cancel(first, at_period_end=False, prorate=True)
    await world.advance(DAY)
    await world.subscribed("price_pro_month", customer=customer)
    assert await world.balance() == "3000"
    dispute = world.stripe.dispute(payment)
    await world.advance(DAY)
    assert await world.standing() == ("0", "0")
    world.stripe.update_dispute(dispute, "won")
    await world.deliver()
    assert await world.standing() == ("3000", "0")


@pytest.mark.parametrize(("refunded", "months"), [("upgrade", 1000), ("first", 2000)])
async def test_refunding_either_half_of_an_upgraded_year_lowers_every_month_alike(world, refunded, months):
    subscription = await world.subscribed("price_basic_year")
    payments = {"first": world.stripe.latest_payment(subscription)}
    payments["upgrade"] = world.stripe.payment_intent_of(world.stripe.change_plan(subscription, "price_pro_year"))
    world.stripe.refund(payments[refunded])
    await world.deliver()
    for days in (28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31, 0):
        assert await world.balance() == str(months)
        await world.advance(days * DAY)


async def declined_renewal(world):
    subscription = await world.subscribed("price_pro_month")
    world.stripe.fail_renewals(subscription, True)
    await world.renew(subscription)
    return subscription, latest_invoice(world, subscription)


@pytest.mark.parametrize(("refunded", "balance"), [(1000, "0"), (500, "1500")])
async def test_a_refund_is_weighed_against_what_a_credit_note_left_to_pay(world, shape, refunded, balance):
    subscription, invoice = await declined_renewal(world)
    world.stripe.credit_note(invoice, 2000)
    world.stripe.fail_renewals(subscription, False)
    await world.deliver()
    assert await world.balance() == "3000"
    world.stripe.refund(world.stripe.payment_intent_of(invoice), refunded)
    await world.deliver()
    assert await world.balance() == balance


async def test_refunding_the_card_leaves_what_the_balance_paid_for(world, shape):
    customer = world.stripe.create_customer({})
    world.stripe.adjust_balance(customer, -2000)
    world.stripe.refund(world.stripe.latest_payment(await world.subscribed("price_pro_month", customer=customer)))
    await world.deliver()
    assert await world.balance() == "2000"


async def test_each_of_several_payments_takes_its_own_share(world):
    _, invoice = await declined_renewal(world)
    payments = [world.stripe.pay_invoice(invoice, amount) for amount in (1000, 2000)]
    for payment, balance in zip(payments, ("2000", "0"), strict=True):
        world.stripe.refund(payment)
        await world.deliver()
        assert await world.balance() == balance


@pytest.mark.parametrize("amounts", [[4000], [3000, 1000]])
@pytest.mark.parametrize(("refunded", "balance"), [(1000, "3000"), (1600, "2400")])
async def test_money_beyond_what_was_due_is_refunded_first(world, amounts, refunded, balance):
    _, invoice = await declined_renewal(world)
    first, *_ = [world.stripe.pay_invoice(invoice, amount) for amount in amounts]
    world.stripe.refund(first, refunded)
    await world.deliver()
    assert await world.balance() == balance


async def test_a_payment_of_two_invoices_is_reversed_once(world):
    subscription = await world.subscribed("price_saver_month")
    payment = world.stripe.latest_payment(subscription)
    world.stripe.advance(world.stripe.period_left_s(subscription))
    world.stripe.refund(payment)
    events = world.take_events()
    only(events, "invoice_payment.paid")[0]["data"]["object"]["payment"]["payment_intent"] = payment
    await world.deliver(events)
    assert await world.balance() == "700"


async def test_one_invoice_for_two_subscriptions_is_reversed_as_a_whole(world):
    first = await world.subscribed("price_pro_month")
    second = await world.subscribed("price_pro_month", "org:7", customer=customer_of(world, first))
    await world.advance(HALF_OF_FEBRUARY)
    world.stripe.change_plan(first, "price_basic_month", invoice_now=False)
    world.stripe.move_pending(first, second)
    world.stripe.cancel(first)
    await world.renew(second)
    assert (await granted(world), await granted(world, "org:7")) == (2000, 6000)
    world.stripe.refund(world.stripe.latest_payment(second))  # $20: the other $10 was unused time
    await world.deliver()
    assert (await granted(world), await granted(world, "org:7")) == (2000, 4000)
