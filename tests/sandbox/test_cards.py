import pytest
import stripe

HOUR_S, DAY_S = 3600, 86_400
SETUP = {"mode": "setup", "currency": "usd", "success_url": "https://shop.example/saved"}
WITH_INTENT = {"expand": ["payments.data.payment.payment_intent"]}


class Holder:
    """A customer with a saved card."""

    def __init__(self, sandbox, api):
        self.api, self.id = api, api.customers.create().id
        self.card = sandbox.save_card(api.checkout.sessions.create(SETUP | {"customer": self.id}).id)

    def draft(self, **options):
        params = {"customer": self.id, "currency": "usd"}
        invoice = self.api.invoices.create(params | {"default_payment_method": self.card, "discounts": ""} | options)
        self.api.invoice_items.create(params | {"invoice": invoice.id, "amount": 1000, "description": "Pack"})
        return invoice.id

    def invoice(self, **options):
        return self.api.invoices.finalize_invoice(self.draft(**options)).id

    def intent(self, invoice):
        return self.api.invoices.retrieve(invoice, WITH_INTENT).payments.data[0].payment.payment_intent


@pytest.fixture
def holder(sandbox, api):
    return Holder(sandbox, api)


def refused(complaint, call, *args):
    with pytest.raises(stripe.InvalidRequestError, match=complaint) as refusal:
        call(*args)
    return refusal.value


def test_a_card_is_saved_on_the_page(sandbox, shop, api, http):
    sandbox.managed_payments = True
    customer = api.customers.create().id
    refused("Managed Payments cannot be used in `setup` mode", api.checkout.sessions.create, SETUP)
    session = api.checkout.sessions.create(
        SETUP
        | {"managed_payments": {"enabled": False}}
        | {"customer": customer, "customer_update": {"address": "auto"}, "billing_address_collection": "required"}
        | {"custom_text": {"submit": {"message": "<b>Terms"}}, "setup_intent_data": {"metadata": {"rule": "1"}}}
    )
    assert api.setup_intents.retrieve(session.setup_intent).payment_method is None
    assert "&lt;b&gt;Terms" in http.get(session.url).text
    assert http.post(session.url, data={"card": "stolen_card"}).headers["location"] == SETUP["success_url"]
    (sent,) = shop.sent("checkout.session.completed")
    assert (sent["mode"], sent["payment_status"], sent["amount_total"]) == ("setup", "no_payment_required", None)
    intent = api.checkout.sessions.retrieve(session.id, {"expand": ["setup_intent.payment_method"]}).setup_intent
    assert (intent.status, intent.metadata.rule, intent.payment_method.customer) == ("succeeded", "1", customer)
    assert api.customers.retrieve(customer).address.country == "US"
    assert "selected>stolen_card" in http.get("/").text


def test_setup_mode_refuses_what_belongs_to_a_sale(shop, api):
    for options, complaint in [
        ({"currency": None}, "Missing.*currency"),
        ({"line_items": shop.order()["line_items"]}, "line_items can only"),
        ({"automatic_tax": {"enabled": True}}, "automatic_tax"),
        ({"managed_payments": {"enabled": True}}, "managed_payments"),
        ({"invoice_creation": {"enabled": True}}, "payment mode"),
        ({"custom_text": {"submit": {"message": "x" * 1201}}}, "1200"),
    ]:
        refused(complaint, api.checkout.sessions.create, SETUP | options)
    assert api.checkout.sessions.create(SETUP | {"currency": None, "allowed_payment_method_types": ["card"]}).url


@pytest.mark.parametrize("shape", ["current", "2022-11-15", "2020-08-27"])
def test_a_taxed_invoice_is_paid_once_and_can_be_reversed(sandbox, shop, api, holder, shape):
    sandbox.shape = shape
    taxed = {"automatic_tax": {"enabled": True}}
    assert (
        refused("location", api.invoices.create, taxed | {"customer": holder.id}).code
        == "customer_tax_location_invalid"
    )
    api.customers.update(holder.id, {"address": {"country": "DE"}})
    invoice = holder.draft(metadata={"top_up": "1"}, **taxed)
    assert shop.fields(invoice, "status", "number", "hosted_invoice_url") == ("draft", None, None)
    paid = api.invoices.pay(invoice)
    assert (paid.status, paid.amount_paid, paid.total_excluding_tax, "payments" in paid) == ("paid", 1200, 1000, False)
    assert [each["metadata"] for each in shop.sent("invoice.paid")] == [{"top_up": "1"}]
    assert len(shop.sent("invoice_payment.paid")) == (shape == "current")
    refused("already paid", api.invoices.pay, invoice)
    refused("cannot be voided", api.invoices.void_invoice, invoice)
    intent = holder.intent(invoice)
    assert api.refunds.create({"payment_intent": intent.id, "amount": 200}).charge == intent.latest_charge
    assert api.disputes.retrieve(sandbox.dispute(intent.id)).amount == 1200


@pytest.mark.parametrize(
    ("card", "code", "advice"),
    [
        ("insufficient_funds", "card_declined", "try_again_later"),
        ("generic_decline", "card_declined", None),
        ("stolen_card", "card_declined", "do_not_try_again"),
        ("expired_card", "expired_card", "confirm_card_data"),
        ("previously_declined_do_not_retry", "card_declined", None),
        ("authentication_required", "authentication_required", None),
        ("authentication_not_handled", "card_declined", None),
    ],
)
def test_a_decline_is_told_replayed_and_listed(sandbox, shop, api, holder, card, code, advice):
    sandbox.set_card(holder.card, card)
    invoice = holder.invoice()
    for key in ("first", "first", "second"):
        with pytest.raises(stripe.CardError) as decline:
            api.invoices.pay(invoice, {"off_session": True}, {"idempotency_key": key})
        for error in (decline.value.error, holder.intent(invoice).last_payment_error):
            assert (error.code, error.decline_code, error.advice_code) == (code, card, advice)
    assert [each["attempt_count"] for each in shop.sent("invoice.payment_failed")] == [1, 1]
    sandbox.set_card(holder.card, "ok")
    assert api.invoices.pay(invoice).attempt_count == 1
    for wanted in ({"payment_intent": holder.intent(invoice).id}, {"customer": holder.id}):
        charges = api.charges.list(wanted).data
        assert [each.status for each in charges] == ["succeeded", "failed", "failed"]
    failed = charges[1]
    assert (failed.failure_code, failed.outcome.reason, failed.outcome.advice_code) == (code, card, advice)
    assert failed.payment_method == holder.card
    assert [each.status for each in sandbox.attempts_on(holder.card)] == ["failed", "failed", "succeeded"]


def test_the_customer_authenticates_on_the_hosted_page(sandbox, shop, api, http, holder):
    sandbox.set_card(holder.card, "requires_action")
    invoice = holder.invoice()
    with pytest.raises(stripe.CardError) as decline:
        api.invoices.pay(invoice)
    assert (decline.value.http_status, decline.value.code) == (402, "invoice_payment_intent_requires_action")
    assert (holder.intent(invoice).status, holder.intent(invoice).latest_charge) == ("requires_action", None)
    assert not api.charges.list({"customer": holder.id}).data
    url = api.invoices.retrieve(invoice).hosted_invoice_url
    assert "Authenticate" in http.get(url).text
    assert "is paid" in http.post(url, follow_redirects=True).text
    assert [each.status for each in sandbox.attempts_on(holder.card)] == ["requires_action"]


@pytest.mark.parametrize(("succeeded", "status"), [(True, "paid"), (False, "open")])
def test_a_processing_payment_holds_its_invoice(sandbox, shop, api, http, holder, succeeded, status):
    sandbox.set_card(holder.card, "processing")
    invoice = holder.invoice()
    assert (api.invoices.pay(invoice).status, holder.intent(invoice).status) == ("open", "processing")
    refused("processing", api.invoices.pay, invoice)
    refused("processing", api.invoices.void_invoice, invoice)
    assert f"/invoices/{invoice}/settle" in http.get("/").text
    sandbox.settle_invoice(invoice, succeeded)
    assert (shop.status(invoice), len(sandbox.attempts_on(holder.card))) == (status, 1)


def test_a_detached_card_and_a_void_invoice_are_not_tried(sandbox, api, holder):
    invoice = holder.invoice()
    sandbox.set_card(holder.card, "detached")
    refused("does not have", api.invoices.pay, invoice)
    refused("does not have", holder.draft)
    sandbox.set_card(holder.card, "ok")
    assert api.invoices.void_invoice(invoice).status == "void"
    refused("cannot be paid", api.invoices.pay, invoice)
    assert not sandbox.attempts_on(holder.card)


@pytest.mark.parametrize(("balance", "due", "status"), [(-1500, 0, "paid"), (300, 1300, "open")])
def test_the_balance_is_applied_on_finalizing(sandbox, api, holder, balance, due, status):
    draft = holder.draft()
    sandbox.adjust_balance(holder.id, balance)
    invoice = api.invoices.finalize_invoice(draft)
    assert (invoice.total, invoice.amount_due, invoice.status) == (1000, due, status)
    refused("already finalized", api.invoices.finalize_invoice, draft)


def test_pending_items_are_swept_in_only_on_request(shop, api, holder):
    api.invoice_items.create({"customer": holder.id, "amount": 70, "currency": "usd"})
    assert shop.amounts(holder.draft()) == [1000]
    assert shop.amounts(holder.draft(pending_invoice_items_behavior="include")) == [70, 1000]


def test_a_draft_is_charged_after_an_hour_only_if_it_auto_advances(sandbox, shop, api, holder, tmp_path):
    left, charged, deleted = holder.draft(), holder.draft(auto_advance=True), holder.draft(auto_advance=True)
    assert api.invoices.delete(deleted).deleted
    assert refused("No such invoice", api.invoices.retrieve, deleted).http_status == 404
    sandbox.advance(HOUR_S - 1)
    assert [each.id for each in api.invoices.list({"customer": holder.id, "status": "draft"})] == [charged, left]
    sandbox.save(tmp_path / "state")
    sandbox.load(tmp_path / "state")
    sandbox.advance(DAY_S)
    assert (shop.status(left), shop.status(charged)) == ("draft", "paid")
    refused("only delete draft", api.invoices.delete, charged)
    refused("4 levels", api.invoices.list, {"expand": ["data.payments.data.payment.payment_intent"]})


def test_one_call_about_any_invoice_can_be_told_to_fail_with_a_code(api, http, holder):
    http.post("/control/fail_next", json={"status": 400, "path": "/v1/invoices/*/pay", "code": "testmode_charges_only"})
    invoice = holder.invoice()
    assert refused("told to fail", api.invoices.pay, invoice).code == "testmode_charges_only"
    assert api.invoices.pay(invoice).status == "paid"


def test_invoices_are_listed_by_subscription_status_and_time(sandbox, shop, api, holder):
    def listed(**wanted):
        return [each.id for each in api.invoices.list(wanted).data]

    older = holder.invoice()
    subscription, renewal = shop.overdue()
    newer = holder.invoice()
    assert (len(listed(subscription=subscription)), listed(subscription=subscription, status="open")) == (2, [renewal])
    assert listed(customer=holder.id) == [newer, older]
    assert listed(customer=holder.id, created={"gte": sandbox.now}) == [newer]
    assert refused("No such subscription", api.invoices.list, {"subscription": "sub_gone"}).code == "resource_missing"
