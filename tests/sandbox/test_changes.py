import pytest

from services.sandbox import SandboxError
from shared.core.clock import from_unix

DAY_S = 86_400
CLASSIC = {"type": "classic"}


def periods(sandbox, invoice):
    lines = sandbox.retrieve(invoice)["lines"]["data"]
    return [tuple(f"{from_unix(line['period'][edge]):%y-%m-%d}" for edge in ("start", "end")) for line in lines]


def test_kept_anchor_prorates_both_intervals(sandbox, shop):
    subscription = shop.subscribe("price_pro_yearly")
    sandbox.advance(14 * DAY_S)
    invoice = sandbox.change_plan(subscription, "price_pro", keep_anchor=True, invoice_now=False)
    assert shop.amounts(invoice) == [-28849, 1500]
    assert periods(sandbox, invoice) == [("27-02-14", "28-01-31"), ("27-02-14", "27-02-28")]
    sandbox.advance(14 * DAY_S)
    assert periods(sandbox, shop.latest_invoice(subscription)) == [("27-02-28", "27-03-31")]
    invoice = sandbox.change_plan(subscription, "price_pro_quarterly", keep_anchor=True)
    assert shop.amounts(invoice) == [-3000, 6169]
    sandbox.advance(61 * DAY_S)
    assert periods(sandbox, shop.latest_invoice(subscription)) == [("27-04-30", "27-07-31")]


def test_classic_mode_cannot_keep_the_anchor_and_flags_a_cancellation(sandbox, shop):
    subscription = shop.subscribe(billing_mode=CLASSIC)
    with pytest.raises(SandboxError):
        sandbox.change_plan(subscription, "price_pro_yearly", keep_anchor=True)
    sandbox.cancel(subscription)
    mode, at_period_end = shop.fields(subscription, "billing_mode", "cancel_at_period_end")
    assert (mode["type"], at_period_end) == ("classic", True)


@pytest.mark.parametrize(("mode", "credit"), [("flexible", -1000), ("classic", -3000)])
def test_only_flexible_mode_credits_what_was_charged(sandbox, shop, mode, credit):
    subscription = shop.subscribe(billing_mode={"type": mode})
    sandbox.change_plan(subscription, "price_pro", prorate=False)
    assert shop.amounts(sandbox.cancel(subscription, at_period_end=False, prorate=True)) == [credit]


def test_free_price_is_no_trial_and_classic_mode_restarts_on_leaving_it(sandbox, shop):
    subscription = shop.subscribe("price_free", billing_mode=CLASSIC)
    (invoice,) = shop.sent("invoice.paid")
    assert invoice["lines"]["data"][0]["description"] == "1 × Free"
    assert (shop.status(subscription), sandbox.payment_intent_of(invoice["id"])) == ("active", None)
    sandbox.advance(DAY_S)
    assert shop.amounts(sandbox.change_plan(subscription, "price_pro", invoice_now=False)) == [0, 3000]


def test_trial_is_extended_then_ended(sandbox, shop):
    subscription = shop.subscribe(trial_period_days=14)
    assert sandbox.set_trial_end(subscription, sandbox.now + 28 * DAY_S) is None
    sandbox.advance(20 * DAY_S)
    assert shop.status(subscription) == "trialing"
    assert shop.amounts(sandbox.set_trial_end(subscription, sandbox.now)) == [1000]
    assert shop.fields(subscription, "status", "trial_end") == ("active", sandbox.now)


@pytest.mark.parametrize(("mode", "prorate", "amounts"), [("flexible", True, [-1000, 0]), ("classic", False, [0])])
def test_free_time_is_added_to_a_paid_period(sandbox, shop, mode, prorate, amounts):
    subscription, began = shop.subscribe(trial_period_days=1, billing_mode={"type": mode}), sandbox.now
    sandbox.advance(DAY_S)
    end = sandbox.now + 40 * DAY_S
    assert shop.amounts(sandbox.set_trial_end(subscription, end, prorate=prorate)) == amounts
    expected = ("trialing", end, began if mode == "classic" else sandbox.now)
    assert shop.fields(subscription, "status", "billing_cycle_anchor", "trial_start") == expected
    sandbox.advance(40 * DAY_S)
    assert periods(sandbox, shop.latest_invoice(subscription)) == [("27-03-13", "27-04-13")]


def test_invoices_keep_the_metadata_that_they_were_made_with(sandbox, shop):
    subscription = shop.subscribe()
    sandbox.set_metadata(subscription, {"account": "a2", "seat": "1"})
    assert sandbox.events[-1]["data"]["previous_attributes"] == {"metadata": {"account": "a1", "seat": None}}
    sandbox.advance(28 * DAY_S)
    parents = [sandbox.retrieve(invoice["id"])["parent"] for invoice in shop.sent("invoice.paid")]
    assert [parent["subscription_details"]["metadata"]["account"] for parent in parents] == ["a1", "a2"]
