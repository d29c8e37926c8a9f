"""Checkout Sessions: what may be asked for, and what paying sets off."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

from stripe.params.checkout import SessionCreateParams

from services.sandbox.checkout_rules import check_items, check_managed, check_options, check_tax_details, check_times
from services.sandbox.customers import Customers
from services.sandbox.errors import SandboxError, no_such, require
from services.sandbox.model import (
    Customer,
    Invoice,
    Item,
    Json,
    PaymentIntent,
    Presentment,
    Session,
    SetupIntent,
    Subscription,
)
from services.sandbox.params import check, check_email
from services.sandbox.render.fields import ADDRESS
from services.sandbox.rounding import share
from services.sandbox.store import DAY_S, operation

ANY_EMAIL = "buyer@example.com"


class Checkout(Customers):
    @operation
    def create_session(self, params: Mapping[str, Any]) -> str:
        checked = check(params, SessionCreateParams)
        check_options(checked)
        check_times(checked, self.now)
        customer = self._customer(checked["customer"], "customer") if "customer" in checked else None
        items = [self._item(each, f"line_items[{index}]") for index, each in enumerate(checked.get("line_items", []))]
        if items:
            check_items(items, checked["mode"])
        managed = checked.get("managed_payments", {}).get("enabled", self.managed_payments)
        if managed:
            check_managed(checked, items)
        if customer:
            check_tax_details(checked, customer)
        expires_at = checked.get("expires_at", self.now + DAY_S)
        session = Session(self._id("cs_test", 58), self.now, checked, items, expires_at, checked.get("customer"))
        session.managed_payments = managed
        self._check_taxable(session.taxed_by, [item.price for item in items])
        self._assess(session)
        if session.saves_card:
            data = checked.get("setup_intent_data", {})
            intent = SetupIntent(
                self._id("seti"), self.now, session.customer, data.get("metadata", {}), data.get("description")
            )
            session.setup_intent, session.payment_status = self._add(intent).id, "no_payment_required"
        self._schedule(self._add(session), expires_at)
        return session.id

    @operation
    def pay(
        self,
        session_id: str,
        *,
        delayed: bool = False,
        discount_percent: int = 0,
        name: str = "Sandbox Buyer",
        email: str | None = None,
        debit: bool = False,
        presentment: Presentment | None = None,
    ) -> str:
        """Completes a Checkout as its buyer.

        Returns the subscription in subscription mode. Otherwise it returns the PaymentIntent, or the
        session itself if there was nothing to pay.

        With `delayed`, as for a voucher, a subscription is `incomplete` until its first payment settles. With
        `debit` it is `active` at once, and each of its payments waits for `settle_debit`.

        `email` is what the buyer types, if the session has no address yet. Without it a stand-in is reported,
        and not saved.
        """
        session = self._open_session(session_id)
        require(not session.saves_card, "A Checkout Session in setup mode takes no payment.")
        require(0 <= discount_percent <= 100, "A discount is from 0 to 100 percent.", "discount_percent")
        self._complete(session, name, email)
        self._assess(session)
        session.presentment = presentment
        session.discount_cents = share(session.subtotal_cents, discount_percent, 100)
        if session.params["mode"] == "subscription":
            self._pay_for_plan(session, delayed, debit)
        else:
            self._pay_once(session, delayed or debit)
        if not session.total_cents and not session.has_trial:
            session.payment_status = "no_payment_required"
        self._emit("checkout.session.completed", session)
        return session.subscription or session.payment_intent or session.id

    @operation
    def settle_delayed(self, session_id: str, succeeded: bool) -> None:
        session = self.state.get(Session, session_id)
        intent = self.state.records.get(self.payment_intent_of(session_id) or "")
        if not isinstance(intent, PaymentIntent) or intent.status != "processing":
            raise SandboxError(f"{session_id} is not waiting for a delayed payment.")
        outcome = "succeeded" if succeeded else "failed"
        if session.subscription and session.invoice:
            subscription = self.state.get(Subscription, session.subscription)
            self._attempt(subscription, self.state.get(Invoice, session.invoice), outcome)
        else:
            self._charge(intent, outcome)
            if succeeded:
                self._write_receipt(session)
        session.payment_status = "paid" if succeeded else "unpaid"
        self._emit(f"checkout.session.async_payment_{outcome}", session)

    @operation
    def settle_debit(self, subscription_id: str, succeeded: bool) -> None:
        """Concludes the oldest debit that is processing, even of a subscription that has ended."""
        subscription = self.state.get(Subscription, subscription_id)
        require(subscription.debits, f"{subscription.id} is not waiting for a bank debit.")
        invoice = self.state.get(Invoice, subscription.debits[0])
        if session_id := self._default_intent(invoice).session:
            self.settle_delayed(session_id, succeeded)
        else:
            self._attempt(subscription, invoice, "succeeded" if succeeded else "failed")

    @operation
    def expire(self, session_id: str) -> None:
        session = self._open_session(session_id)
        session.status = "expired"
        if session.setup_intent:
            self.state.get(SetupIntent, session.setup_intent).status = "canceled"
        self._emit("checkout.session.expired", session)

    def payment_intent_of(self, session_or_invoice_id: str) -> str | None:
        """None if nothing was charged. For a subscription's Checkout, that of its first invoice."""
        record = self.state.records.get(session_or_invoice_id)
        if not isinstance(record, Session | Invoice):
            raise no_such("session or invoice", session_or_invoice_id)
        if isinstance(record, Session) and record.invoice:
            return self.payment_intent_of(record.invoice)
        return record.payment_intent

    def email_for(self, session: Session) -> str | None:
        """The address that the page is filled in with, which the buyer cannot change."""
        customer = self.state.get(Customer, session.customer) if session.customer else None
        return customer.params.get("email") if customer else session.params.get("customer_email")

    def _open_session(self, session_id: str) -> Session:
        session = self.state.get(Session, session_id)
        require(session.status == "open", f"This Checkout Session is {session.status}, not open.")
        return session

    def _item(self, line_item: Json, param: str) -> Item:
        require(("price" in line_item) != ("price_data" in line_item), "Give one of price and price_data.", param)
        require(line_item.get("quantity", 0) >= 1, "A quantity of at least 1 is required.", f"{param}[quantity]")
        if "price" in line_item:
            return Item(self._for_sale(line_item["price"], f"{param}[price]"), line_item["quantity"])
        return Item(self._inline_price(line_item["price_data"], f"{param}[price_data]"), line_item["quantity"])

    def _assess(self, session: Session) -> None:
        session.taxes = [self._tax_for(item.price) for item in session.items] if session.taxed_by else []

    def _complete(self, session: Session, name: str, email: str | None) -> None:
        """Takes the buyer's details, and saves on the customer those that the session may."""
        params = session.params
        customer = self._customer(session.customer, "customer") if session.customer else None
        email = self.email_for(session) or email
        details: Json = {"email": email} if email else {}
        check_email(details, "email")
        session.status, session.buyer_name, session.buyer_email = "complete", name, email or ANY_EMAIL
        update = params.get("customer_update", {})
        if name and (not customer or session.managed_payments or update.get("name") == "auto"):
            details["name"] = name
        if session.managed_payments or update.get("address") == "auto" or (session.taxed_by and not customer):
            details["address"] = ADDRESS
        if customer:
            self.update_customer(customer.id, details)
        elif params["mode"] == "subscription" or params.get("customer_creation") == "always" or _invoiced(session):
            session.customer = self.create_customer(details)

    def _pay_for_plan(self, session: Session, delayed: bool, debit: bool) -> None:
        assert session.customer
        subscription, invoice = self._subscribe(
            session.customer,
            session.items[0],
            session.params.get("subscription_data", {}),
            discount_cents=session.discount_cents,
            delayed=delayed,
            debit=debit,
            taxed_by=session.taxed_by,
        )
        session.subscription, session.invoice = subscription.id, invoice.id
        if invoice.payment_intent:
            intent = self._default_intent(invoice)
            intent.session, intent.presentment = session.id, session.presentment
        self._attempt(subscription, invoice, "pending" if delayed or debit else "succeeded")
        session.payment_status = "paid" if invoice.status == "paid" else "unpaid"

    def _pay_once(self, session: Session, delayed: bool) -> None:
        if session.total_cents:
            data = session.params.get("payment_intent_data", {})
            intent = self._open_intent(
                session.total_cents,
                session.currency,
                session.customer,
                metadata=data.get("metadata", {}),
                description=data.get("description"),
                delayed=delayed,
            )
            session.payment_intent, intent.session, intent.presentment = intent.id, session.id, session.presentment
            self._charge(intent, "pending" if delayed else "succeeded")
            if delayed:
                return
        session.payment_status = "paid"
        self._write_receipt(session)

    def _write_receipt(self, session: Session) -> None:
        """Makes the one-off invoice that `invoice_creation` asks for."""
        if not (_invoiced(session) and session.customer):
            return
        lines = [self._line(item, self.now, self.now) for item in session.items]
        for line, cost_cents, tax in zip_longest(lines, session.discounted_cents, session.taxes):
            line.invoice_item, line.discount_cents, line.tax = self._id("ii"), line.amount_cents - cost_cents, tax
        invoice = self._draw_up(session.customer, lines, "manual", receipt=True, taxed_by=session.taxed_by)
        invoice.metadata = session.params["invoice_creation"].get("invoice_data", {}).get("metadata", {})
        session.invoice = invoice.id
        if session.payment_intent:
            payment = self._attach(invoice, self.state.get(PaymentIntent, session.payment_intent), default=True)
            self._finalize(invoice)
            self._receive(invoice, payment)
        else:
            self._finalize(invoice)
            self._mark_paid(invoice)


def _invoiced(session: Session) -> bool:
    return bool(session.params.get("invoice_creation", {}).get("enabled"))
