"""Customers and Checkout Sessions: what may be asked for, and what paying sets off."""

import re
from collections.abc import Mapping
from typing import Any

from stripe.params import CustomerCreateParams
from stripe.params.checkout import SessionCreateParams

from services.sandbox.errors import SandboxError, missing, no_such, require
from services.sandbox.model import Customer, Invoice, Item, Json, PaymentIntent, Price, Session, Subscription
from services.sandbox.params import check, check_url
from services.sandbox.payments import minimum_charge_cents, share
from services.sandbox.store import DAY_S, operation
from services.sandbox.subscriptions import Subscriptions

MAX_CHARGE_CENTS = 10**12 - 1
ONLY_IN_MODE = {
    "customer_creation": "payment",
    "invoice_creation": "payment",
    "payment_intent_data": "payment",
    "payment_method_collection": "subscription",
    "subscription_data": "subscription",
}
EXCLUSIVE = [
    ("customer", "customer_email"),
    ("customer", "customer_creation"),
    ("allow_promotion_codes", "discounts"),
]


class Checkout(Subscriptions):
    @operation
    def create_customer(self, params: Mapping[str, Any]) -> str:
        checked = check(params, CustomerCreateParams)
        _check_email(checked, "email")
        customer = self._add(Customer(self._id("cus", 14), self.now, checked, checked.get("balance", 0)))
        self._emit("customer.created", customer)
        return customer.id

    @operation
    def delete_customer(self, customer_id: str) -> None:
        """Ends the customer's subscriptions too."""
        customer = self._customer(customer_id)
        for subscription_id in customer.subscriptions:
            subscription = self.state.get(Subscription, subscription_id)
            if not subscription.ended_at:
                self._end(subscription)
        customer.deleted = True
        self._emit("customer.deleted", customer)

    @operation
    def create_session(self, params: Mapping[str, Any]) -> str:
        checked = check(params, SessionCreateParams)
        _check_options(checked)
        _check_times(checked, self.now)
        if "customer" in checked:
            _check_tax_details(checked, self._customer(checked["customer"], "customer"))
        items = [self._item(each, f"line_items[{index}]") for index, each in enumerate(checked["line_items"])]
        _check_items(items, checked["mode"])
        expires_at = checked.get("expires_at", self.now + DAY_S)
        session = Session(self._id("cs_test", 58), self.now, checked, items, expires_at, checked.get("customer"))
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
    ) -> str:
        """Completes a Checkout as its buyer.

        Returns the subscription in subscription mode. Otherwise it returns the PaymentIntent, or the
        session itself if there was nothing to pay.
        """
        session = self._open_session(session_id)
        require(0 <= discount_percent <= 100, "A discount is from 0 to 100 percent.", "discount_percent")
        params = session.params
        if session.customer:
            self._customer(session.customer, "customer")
        elif params["mode"] == "subscription" or params.get("customer_creation") == "always" or _invoiced(session):
            session.customer = self.create_customer({"name": name or None, "email": params.get("customer_email")})
        session.status, session.buyer_name = "complete", name
        session.discount_cents = share(session.subtotal_cents, discount_percent, 100)
        if params["mode"] == "subscription":
            self._pay_for_plan(session, delayed)
        else:
            self._pay_once(session, delayed)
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
            self._collect_first(subscription, self.state.get(Invoice, session.invoice), outcome)
        else:
            self._charge(intent, outcome)
            if succeeded:
                self._write_receipt(session)
        session.payment_status = "paid" if succeeded else "unpaid"
        self._emit(f"checkout.session.async_payment_{outcome}", session)

    @operation
    def expire(self, session_id: str) -> None:
        session = self._open_session(session_id)
        session.status = "expired"
        self._emit("checkout.session.expired", session)

    def payment_intent_of(self, session_or_invoice_id: str) -> str | None:
        """None if nothing was charged. For a subscription's Checkout, that of its first invoice."""
        record = self.state.records.get(session_or_invoice_id)
        if not isinstance(record, Session | Invoice):
            raise no_such("session or invoice", session_or_invoice_id)
        if isinstance(record, Session) and record.invoice:
            return self.payment_intent_of(record.invoice)
        return record.payment_intent

    def _customer(self, customer_id: str, param: str | None = None) -> Customer:
        customer = self.state.get(Customer, customer_id, param)
        if customer.deleted:
            raise no_such("customer", customer_id, param)
        return customer

    def _open_session(self, session_id: str) -> Session:
        session = self.state.get(Session, session_id)
        require(session.status == "open", f"This Checkout Session is {session.status}, not open.")
        return session

    def _item(self, line_item: Json, param: str) -> Item:
        require(("price" in line_item) != ("price_data" in line_item), "Give one of price and price_data.", param)
        require(line_item.get("quantity", 0) >= 1, "A quantity of at least 1 is required.", f"{param}[quantity]")
        if "price" in line_item:
            return Item(self.price(line_item["price"], f"{param}[price]"), line_item["quantity"])
        data, param = line_item["price_data"], f"{param}[price_data]"
        require(("product" in data) != ("product_data" in data), "Give one of product and product_data.", param)
        require(data.get("unit_amount", -1) >= 0, "unit_amount must be 0 or more.", f"{param}[unit_amount]")
        require(re.fullmatch("[A-Za-z]{3}", data["currency"]), "Invalid currency.", f"{param}[currency]")
        recurring = data.get("recurring", {})
        require(
            recurring.get("interval") in (None, "month", "year") and recurring.get("interval_count", 1) == 1,
            "The sandbox bills only monthly and yearly.",
            f"{param}[recurring]",
        )
        price = Price(
            id=self._id("price"),
            product=data.get("product") or self._id("prod", 14),
            name=data.get("product") or data["product_data"]["name"],
            amount_cents=data["unit_amount"],
            currency=data["currency"].lower(),
            interval=recurring.get("interval"),
        )
        return Item(price, line_item["quantity"])

    def _pay_for_plan(self, session: Session, delayed: bool) -> None:
        assert session.customer
        subscription, invoice = self._subscribe(
            session.customer,
            session.items[0],
            session.params.get("subscription_data", {}),
            discount_cents=session.discount_cents,
            delayed=delayed,
        )
        session.subscription, session.invoice = subscription.id, invoice.id
        session.payment_status = "paid" if invoice.status == "paid" else "unpaid"
        if invoice.payment_intent:
            self.state.get(PaymentIntent, invoice.payment_intent).session = session.id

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
            session.payment_intent, intent.session = intent.id, session.id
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
        discount_left_cents = session.discount_cents
        for line in lines:
            line.invoice_item = self._id("ii")
            line.discount_cents = min(line.amount_cents, discount_left_cents)
            discount_left_cents -= line.discount_cents
        invoice = self._draw_up(session.customer, lines, "manual")
        invoice.metadata = session.params["invoice_creation"].get("invoice_data", {}).get("metadata", {})
        session.invoice = invoice.id
        if session.payment_intent:
            self._attach(invoice, self.state.get(PaymentIntent, session.payment_intent))
        self._finalize(invoice)
        self._mark_paid(invoice)


def _invoiced(session: Session) -> bool:
    return bool(session.params.get("invoice_creation", {}).get("enabled"))


def _check_email(params: Json, name: str) -> None:
    if name in params:
        require(re.fullmatch(r"[^@\s]+@[^@\s]+", params[name]), "Invalid email address.", name, "email_invalid")


def _check_options(params: Json) -> None:
    require(params.get("mode") != "setup", "The sandbox has no setup mode.", "mode")
    require(params.get("ui_mode", "hosted_page") == "hosted_page", "The sandbox has only hosted pages.", "ui_mode")
    for name in ("mode", "line_items", "success_url"):
        if not params.get(name):
            raise missing(name)
    for name, mode in ONLY_IN_MODE.items():
        require(name not in params or params["mode"] == mode, f"{name} can only be used in {mode} mode.", name)
    for first, second in EXCLUSIVE:
        require(first not in params or second not in params, f"Give only one of {first} and {second}.", first)
    require("customer_update" not in params or "customer" in params, "customer_update needs a customer.")
    require("discounts" not in params, "No such coupon or promotion code.", "discounts", "resource_missing")
    reference = params.get("client_reference_id", "")
    require(len(reference) <= 200, "client_reference_id takes up to 200 characters.", "client_reference_id")
    _check_email(params, "customer_email")
    check_url(params, "success_url")
    check_url(params, "cancel_url")


def _check_times(params: Json, now: int) -> None:
    lifetime_s = params.get("expires_at", now + DAY_S) - now
    require(1800 <= lifetime_s <= DAY_S, "expires_at must be 30 minutes to 24 hours away.", "expires_at")
    data = params.get("subscription_data", {})
    days, end = data.get("trial_period_days"), data.get("trial_end")
    require(days is None or end is None, "Give only one of trial_end and trial_period_days.", "subscription_data")
    require(
        days is None or 1 <= days <= 730,
        "A trial lasts 1 to 730 days.",
        "subscription_data[trial_period_days]",
    )
    require(
        end is None or end >= now + 2 * DAY_S,
        "trial_end must be 48 hours away.",
        "subscription_data[trial_end]",
    )


def _check_tax_details(params: Json, customer: Customer) -> None:
    """Tax features need details that an existing customer has, or that Checkout is allowed to save."""
    update = params.get("customer_update", {})
    if params.get("automatic_tax", {}).get("enabled"):
        known = "address" in customer.params or "auto" in (update.get("address"), update.get("shipping"))
        require(known, "Automatic tax needs the customer's address, or customer_update[address]=auto.")
    if params.get("tax_id_collection", {}).get("enabled"):
        require(update.get("name") == "auto", "Collecting a tax id needs customer_update[name]=auto.")


def _check_items(items: list[Item], mode: str) -> None:
    recurring = [item for item in items if item.price.interval]
    if mode == "payment":
        require(not recurring, "A recurring price cannot be used in payment mode.", "line_items")
    else:
        require(recurring, "Subscription mode needs a recurring price.", "line_items")
        require(len(items) == 1, "The sandbox's subscriptions have a single item.", "line_items")
    currency, total_cents = items[0].price.currency, sum(item.amount_cents for item in items)
    require(all(item.price.currency == currency for item in items), "Currencies cannot be mixed.", "line_items")
    least = minimum_charge_cents(currency)
    require(not 0 < total_cents < least, f"The total must be at least {least}.", code="amount_too_small")
    require(total_cents <= MAX_CHARGE_CENTS, "The total is too large.", code="amount_too_large")
