"""Whose fault an error from Stripe is, and what that does to a rule."""

import pytest
from msgspec.structs import replace

from shared.catalog.model import CheckoutTerms
from shared.core.errors import Invalid, StripeFailed, Unavailable
from shared.flows.topups import charging
from shared.gateway.calls import CustomerGone, StripeRefused
from shared.gateway.faults import decline_of, fault_of
from shared.topups.store import read_refusals
from tests.support.backend import told
from tests.support.billing import DAY, HOUR
from tests.support.top_ups import PAY, SETTINGS, Topper

pytestmark = [pytest.mark.settings(**SETTINGS), pytest.mark.catalog("[top_up]")]


@pytest.mark.parametrize(
    ("status", "param", "code", "fault"),
    [
        (400, None, "testmode_charges_only", "seller"),
        (402, None, "testmode_charges_only", "seller"),
        (400, "customer", "stripe_tax_inactive", "seller"),
        (400, None, "a_code_of_next_year", "seller"),
        (400, None, None, "seller"),
        (401, None, None, "seller"),
        (403, None, None, "seller"),
        (402, None, "card_declined", "card"),
        (402, None, "invoice_payment_intent_requires_action", "card"),
        (400, None, "customer_tax_location_invalid", "card"),
        (400, "payment_method", "resource_missing", "card"),
        (402, None, "processing_error", "passing"),
        (400, None, "lock_timeout", "passing"),
        (409, None, None, "passing"),
        (429, None, "rate_limit", "passing"),
        (500, None, None, "passing"),
    ],
)
def test_stripes_errors_are_sorted_by_who_can_mend_them(status, param, code, fault):
    assert fault_of(StripeRefused("No.", status, param, code)) == fault


def test_so_are_our_own():
    problems = (
        CustomerGone("no_customer", "Gone."),
        Invalid("amount_too_small", "Too small."),
        StripeFailed("stripe_failed", "Not reached."),
        Unavailable("busy", "Busy."),
    )
    assert [fault_of(each) for each in problems] == ["card", "seller", "passing", "passing"]


@pytest.mark.parametrize(
    ("reason", "advice", "is_final", "asks_for_customer"),
    [
        ("insufficient_funds", "try_again_later", False, False),
        ("a_code_of_next_year", None, False, False),
        ("generic_decline", "do_not_try_again", True, False),
        ("previously_declined_do_not_retry", None, True, False),
        ("lost_card", None, True, False),
        ("authentication_required", None, False, True),
        ("authentication_not_handled", None, False, True),
    ],
)
def test_declines_are_sorted_by_whether_the_card_may_be_tried_again(reason, advice, is_final, asks_for_customer):
    decline = decline_of(reason, advice)
    assert (decline.is_final, decline.asks_for_customer) == (is_final, asks_for_customer)


@pytest.mark.parametrize(
    ("code", "path"),
    [
        ("testmode_charges_only", PAY),
        ("stripe_tax_inactive", "/v1/invoices/*/finalize"),
        ("stripe_tax_inactive", "/v1/invoiceitems"),
        ("api_key_expired", None),
    ],
)
async def test_a_refusal_of_the_sellers_own_leaves_rules_on_until_it_is_mended(world, ann, code, path):
    await ann.spend(60)
    world.stripe.fail_next(100, 400, path, code=code)
    for seconds in (0, HOUR, DAY, DAY):
        await ann.work(seconds)
        count, reason = await read_refusals(world.pool)
        assert (count, "with 400" in reason) == (1, True)
    assert (await ann.state(), await told(world, "top_up"), ann.attempts) == (("active", None), [], [])
    world.stripe.failures.clear()
    await ann.work(HOUR)
    assert (await world.balance(), len(ann.invoices), await read_refusals(world.pool)) == ("140", 1, (0, None))


@pytest.mark.catalog('[top_up]\n[checkout]\ntax = "automatic"')
async def test_it_goes_on_once_stripe_tax_is_active_again_though_stripe_replays_errors(world, ann):
    world.stripe.tax_active = False
    await ann.spend(60)
    await ann.work()
    assert ((await read_refusals(world.pool))[0], await ann.state()) == (1, ("active", None))
    world.stripe.tax_active = True
    await ann.work(60)
    assert [invoice.paid_cents for invoice in ann.invoices] == [1800]


async def test_an_outage_is_no_refusal(world, ann):
    await ann.spend(60)
    world.stripe.fail_next(1, 500, PAY)
    await ann.work()
    assert (ann.attempts, await read_refusals(world.pool)) == ([], (0, None))


async def test_a_customer_who_was_deleted_at_stripe_is_asked_for_a_card_again(world, ann):
    world.stripe.delete_customer(world.stripe.retrieve(ann.cards[0])["customer"])
    await ann.spend(60)
    await ann.work()
    rule = await ann.rule()
    assert (rule["status"], rule["reason"], rule.get("pending")) == ("paused", "refused", None)
    await ann.save_card(rule["url"])
    await ann.work(HOUR)
    assert await world.balance() == "140"


async def test_a_card_is_saved_where_managed_payments_is_on_by_default(world):
    world.stripe.managed_payments = True
    await (ann := Topper(world)).agree()
    await ann.work()
    assert (await ann.state(), await world.balance()) == (("active", None), "100")


async def test_an_invoice_whose_total_is_above_the_consent_is_not_paid(world, ann):
    """Its line is as agreed, but tax has been turned on since the top-up began."""
    world.stripe.update_customer(world.stripe.retrieve(ann.cards[0])["customer"], {"address": {"country": "DE"}})
    await ann.spend(60)
    world.stripe.fail_next(100, 500, "/v1/setup_intents")
    await ann.work()
    world.stripe.failures.clear()
    taxed = replace(world.runtime.catalog, checkout=CheckoutTerms("automatic"))
    await ann.work(HOUR, await world.another_runtime(catalog=taxed))
    assert (ann.attempts, await ann.state()) == ([], ("paused", "refused"))


async def test_a_total_that_rises_as_the_invoice_is_finalised_is_not_paid(world, ann):
    def add_to_total(request):
        if request.path.endswith("/finalize"):
            ann.invoices[0].total_cents = ann.invoices[0].due_cents = 1501

    world.stripe.after_call = add_to_total
    await ann.spend(60)
    await ann.work()
    assert (ann.attempts, ann.invoices[0].status, await ann.state()) == ([], "void", ("paused", "refused"))


async def test_a_pause_that_is_cut_short_after_its_new_link_was_made_keeps_its_reason(world, ann, monkeypatch):
    async def cut_short(*arguments):
        await offer(*arguments)
        raise Unavailable("busy", "The account is locked.")

    offer = charging._offer_renewal
    ann.set_card("expired_card")
    await ann.spend(60)
    with monkeypatch.context() as patch:
        patch.setattr(charging, "_offer_renewal", cut_short)
        await ann.work()
    await ann.work(HOUR)
    rule = await ann.rule()
    assert (rule["status"], rule["reason"], bool(rule["url"])) == ("paused", "expired_card", True)
