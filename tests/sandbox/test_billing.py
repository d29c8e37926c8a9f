import pytest

from services.sandbox import SandboxError
from shared.core.clock import from_unix

DAY_S = 86_400


def amounts(invoice):
    return [line["amount"] for line in invoice["lines"]["data"]]


def test_purchase_is_charged_then_completed(sandbox, shop):
    intent = shop.buy(payment_intent_data={"metadata": {"order": 7}})
    types = [event["type"] for event in sandbox.events]
    assert types == ["charge.succeeded", "payment_intent.succeeded", "checkout.session.completed"]
    (session,) = shop.sent("checkout.session.completed")
    assert (session["payment_status"], session["amount_total"]) == ("paid", 2000)
    assert sandbox.payment_intent_of(session["id"]) == intent
    assert shop.sent("charge.succeeded")[0]["metadata"] == {"order": "7"}


def test_full_discount_needs_no_payment(sandbox, shop):
    for params in (shop.order(), shop.plan()):
        session = sandbox.create_session(params)
        sandbox.pay(session, discount_percent=100, delayed=True)
        assert sandbox.retrieve(session)["payment_status"] == "no_payment_required"
        assert sandbox.payment_intent_of(session) is None
    (invoice,) = shop.sent("invoice.paid")
    assert (amounts(invoice), invoice["total"]) == ([1000], 0)


@pytest.mark.parametrize(("succeeded", "status"), [(True, "active"), (False, "incomplete_expired")])
def test_delayed_first_invoice_waits_for_the_bank(sandbox, shop, succeeded, status):
    session = sandbox.create_session(shop.plan())
    subscription = sandbox.pay(session, delayed=True)
    assert shop.sent("checkout.session.completed")[0]["payment_status"] == "unpaid"
    assert not shop.sent("invoice.paid")
    sandbox.settle_delayed(session, succeeded)
    assert sandbox.retrieve(subscription)["status"] == status
    assert len(shop.sent("invoice.paid")) == succeeded
    with pytest.raises(SandboxError):
        sandbox.settle_delayed(session, True)


def test_invoice_creation_adds_an_invoice_for_the_same_payment(shop):
    intent = shop.buy(invoice_creation={"enabled": True})
    assert shop.sent("invoice.paid")[0]["parent"] is None
    assert shop.sent("invoice_payment.paid")[0]["payment"]["payment_intent"] == intent


def test_abandoned_checkout_expires_after_a_day(sandbox, shop):
    session = sandbox.retrieve(sandbox.create_session(shop.order()))
    sandbox.advance(3 * DAY_S)
    (event,) = sandbox.events
    assert (event["type"], event["created"]) == ("checkout.session.expired", session["expires_at"])
    with pytest.raises(SandboxError):
        sandbox.pay(session["id"])


def test_subscription_is_created_incomplete_and_active_in_the_same_second(sandbox, shop):
    shop.subscribe()
    created, updated = (event for event in sandbox.events if event["type"].startswith("customer.subscription"))
    assert created["created"] == updated["created"]
    assert updated["data"]["object"]["status"] == "active"
    assert updated["data"]["previous_attributes"] == {"status": "incomplete"}


def test_renewals_keep_to_the_31st_at_their_own_times(sandbox, shop):
    shop.subscribe()
    sandbox.advance(90 * DAY_S)
    days = [f"{from_unix(invoice['created']):%m-%d}" for invoice in shop.sent("invoice.paid")]
    assert days == ["01-31", "02-28", "03-31", "04-30"]


def test_trial_opens_with_a_zero_invoice(sandbox, shop):
    subscription = shop.subscribe(trial_period_days=7)
    assert sandbox.change_plan(subscription, "price_pro") is None
    assert sandbox.retrieve(subscription)["status"] == "trialing"
    sandbox.advance(7 * DAY_S)
    assert sandbox.retrieve(subscription)["status"] == "active"
    assert [amounts(invoice) for invoice in shop.sent("invoice.paid")] == [[0], [3000]]


def test_plan_change_can_end_a_trial(sandbox, shop):
    subscription = shop.subscribe(trial_period_days=7)
    sandbox.change_plan(subscription, "price_pro", end_trial=True)
    sandbox.advance(27 * DAY_S)
    assert sandbox.retrieve(subscription)["status"] == "active"
    assert [amounts(invoice) for invoice in shop.sent("invoice.paid")] == [[0], [3000]]


def test_upgrade_halfway_credits_the_line_that_was_paid(sandbox, shop):
    subscription = shop.subscribe()
    sandbox.advance(14 * DAY_S)
    sandbox.change_plan(subscription, "price_pro")
    first, upgrade = shop.sent("invoice.paid")
    assert amounts(upgrade) == [-500, 1500]
    details = upgrade["lines"]["data"][0]["parent"]["subscription_item_details"]["proration_details"]
    assert details["credited_items"] == {
        "invoice": first["id"],
        "invoice_line_items": [first["lines"]["data"][0]["id"]],
    }


def test_downgrade_becomes_a_balance_that_pays_the_renewal(sandbox, shop):
    subscription = shop.subscribe("price_pro")
    sandbox.advance(14 * DAY_S)
    assert sandbox.payment_intent_of(sandbox.change_plan(subscription, "price_basic")) is None
    sandbox.advance(14 * DAY_S)
    _, downgrade, renewal = shop.sent("invoice.paid")
    assert (downgrade["total"], downgrade["ending_balance"]) == (-1000, -1000)
    assert (renewal["total"], renewal["amount_paid"], renewal["ending_balance"]) == (1000, 0, 0)


def test_deferred_prorations_ride_ahead_of_the_plan_line(sandbox, shop):
    subscription = shop.subscribe()
    sandbox.advance(14 * DAY_S)
    assert sandbox.change_plan(subscription, "price_pro", invoice_now=False) is None
    sandbox.advance(14 * DAY_S)
    assert amounts(shop.sent("invoice.paid")[-1]) == [-500, 1500, 3000]


def test_new_interval_bills_at_once_and_moves_the_anchor(sandbox, shop):
    subscription = shop.subscribe()
    sandbox.advance(14 * DAY_S)
    invoice = sandbox.change_plan(subscription, "price_pro_yearly", invoice_now=False)
    assert amounts(sandbox.retrieve(invoice)) == [-500, 30000]
    sandbox.advance(364 * DAY_S)
    assert len(shop.sent("invoice.paid")) == 2
    sandbox.advance(DAY_S)
    assert len(shop.sent("invoice.paid")) == 3


def test_cancellation_waits_for_the_period_end_and_can_be_called_off(sandbox, shop):
    subscription = shop.subscribe()
    sandbox.cancel(subscription)
    sandbox.resume(subscription)
    sandbox.advance(30 * DAY_S)
    sandbox.cancel(subscription)
    sandbox.advance(90 * DAY_S)
    (ended,) = shop.sent("customer.subscription.deleted")
    assert f"{from_unix(ended['ended_at']):%m-%d}" == "03-31"
    assert len(shop.sent("invoice.paid")) == 2


def test_cancelling_now_can_credit_the_unused_time(sandbox, shop):
    subscription = shop.subscribe()
    sandbox.advance(7 * DAY_S)
    assert amounts(sandbox.retrieve(sandbox.cancel(subscription, at_period_end=False, prorate=True))) == [-750]
    with pytest.raises(SandboxError):
        sandbox.resume(subscription)


def test_failed_renewals_are_paid_on_recovery(sandbox, shop):
    subscription = shop.subscribe()
    sandbox.fail_renewals(subscription, True)
    sandbox.advance(60 * DAY_S)
    assert (sandbox.retrieve(subscription)["status"], len(shop.sent("invoice.paid"))) == ("past_due", 1)
    sandbox.fail_renewals(subscription, False)
    assert (sandbox.retrieve(subscription)["status"], len(shop.sent("invoice.paid"))) == ("active", 3)


def test_deleting_a_customer_ends_the_subscription(sandbox, shop):
    customer = sandbox.retrieve(shop.subscribe())["customer"]
    sandbox.delete_customer(customer)
    assert [event["type"] for event in sandbox.events[-2:]] == [
        "customer.subscription.deleted",
        "customer.deleted",
    ]
    assert sandbox.retrieve(customer)["deleted"]


def test_failed_refund_can_be_refunded_again(sandbox, shop):
    intent = shop.buy()
    first = sandbox.refund(intent, 500)
    sandbox.refund(intent)
    with pytest.raises(SandboxError):
        sandbox.refund(intent, 1)
    sandbox.fail_refund(first)
    assert [charge["amount_refunded"] for charge in shop.sent("charge.refunded")] == [500, 2000]
    assert sandbox.retrieve(sandbox.refund(intent))["amount"] == 500


def test_inquiry_moves_no_funds_until_it_escalates(sandbox, shop):
    dispute = sandbox.dispute(shop.buy(), status="warning_needs_response")
    sandbox.update_dispute(dispute, "needs_response")
    sandbox.update_dispute(dispute, "won")
    steps = [event["type"].removeprefix("charge.dispute.") for event in sandbox.events[3:]]
    assert steps == ["created", "updated", "funds_withdrawn", "closed", "funds_reinstated"]


def test_same_seed_gives_the_same_history(new_sandbox, shop):
    twins = new_sandbox(), new_sandbox()
    for twin in twins:
        twin.pay(twin.create_session(shop.plan()))
    assert twins[0].events == twins[1].events


def test_billing_goes_on_after_a_restart(sandbox, new_sandbox, shop, tmp_path):
    path = tmp_path / "sandbox.json"
    sandbox.on_change = lambda: sandbox.save(path)
    subscription = sandbox.pay(sandbox.create_session(shop.plan()), name="\ud800\x00🙂")
    sandbox.advance(DAY_S)
    restarted = new_sandbox()
    restarted.load(path)
    assert (restarted.events, restarted.clock.offset_s) == (sandbox.events, DAY_S)
    restarted.advance(27 * DAY_S)
    assert restarted.retrieve(restarted.retrieve(subscription)["latest_invoice"])["number"].endswith("0002")
    assert len({event["id"] for event in restarted.events}) == len(restarted.events)
    assert list(tmp_path.iterdir()) == [path]
