"""One-off invoices until they are finalized: drafts, and the items that go on them."""

from collections.abc import Mapping
from typing import Any

from stripe.params import InvoiceCreateParams, InvoiceFinalizeInvoiceParams, InvoiceItemCreateParams

from services.sandbox.billing import Billing
from services.sandbox.errors import missing, require
from services.sandbox.model import Customer, Invoice, Item, Json, PaymentMethod, Price, Subscription
from services.sandbox.params import check, check_currency, check_tax_code, refuse_others
from services.sandbox.store import DAY_S, operation

ADVANCE_AFTER_S = 3600
MAX_ITEMS = 250
ON_BOTH = {"currency", "customer", "description", "metadata"}
ON_ITEM = ON_BOTH | {"amount", "discountable", "invoice", "tax_behavior", "tax_code"}
ON_INVOICE = ON_BOTH | {
    "auto_advance",
    "automatic_tax",
    "collection_method",
    "days_until_due",
    "default_payment_method",
    "discounts",
    "pending_invoice_items_behavior",
}


class Drafts(Billing):
    @operation
    def create_invoice(self, params: Mapping[str, Any]) -> str:
        checked = check(params, InvoiceCreateParams)
        refuse_others(checked, ON_INVOICE)
        customer, currency = self._billed(checked)
        require("discounts" not in checked, "No such coupon or promotion code.", "discounts", "resource_missing")
        sent, days = checked.get("collection_method") == "send_invoice", checked.get("days_until_due")
        require(
            sent == (days is not None), "days_until_due goes with send_invoice, and only with it.", "days_until_due"
        )
        if "default_payment_method" in checked:
            self._card_of(customer.id, checked["default_payment_method"], "default_payment_method")
        taxed = checked.get("automatic_tax", {}).get("enabled")
        if taxed:
            self._check_tax_location(customer)

        draft = self._draft(customer.id, currency, "manual", "automatic" if taxed else None)
        draft.metadata, draft.description = checked.get("metadata", {}), checked.get("description")
        draft.default_payment_method = checked.get("default_payment_method")
        draft.due_date = None if days is None else self.now + days * DAY_S
        self._set_auto_advance(draft, checked.get("auto_advance", False))
        if checked.get("pending_invoice_items_behavior") == "include":
            subscriptions = [self.state.get(Subscription, each) for each in customer.subscriptions]
            self._add_lines(draft, self._take_pending(customer, *subscriptions))
        self._emit("invoice.created", draft)
        return draft.id

    @operation
    def create_invoice_item(self, params: Mapping[str, Any]) -> str:
        """Returns its line. Without an `invoice` it waits for the customer's next one."""
        checked = check(params, InvoiceItemCreateParams)
        refuse_others(checked, ON_ITEM)
        customer, currency = self._billed(checked)
        if "amount" not in checked:
            raise missing("amount")
        price = Price(
            id=self._id("price"),
            product=self._id("prod", 14),
            name=checked.get("description", "One-off item"),
            amount_cents=checked["amount"],
            currency=currency,
            tax_code=check_tax_code(checked.get("tax_code"), "tax_code"),
            tax_behavior=checked.get("tax_behavior", "unspecified"),
        )
        draft = self._draft_for_item(checked, price) if "invoice" in checked else None
        line = self._line(Item(price, 1), self.now, self.now)
        line.description = price.name
        line.invoice_item, line.metadata = self._id("ii"), checked.get("metadata", {})
        line.discountable = checked.get("discountable", price.amount_cents >= 0)
        if draft:
            before = self._snapshot(draft)
            self._add_lines(draft, [line])
            self._emit("invoice.updated", draft, before)
        else:
            self._defer(customer, [line])
        return line.id

    @operation
    def finalize_invoice(self, invoice_id: str, params: Mapping[str, Any] | None = None) -> None:
        """If the customer's balance covers it, this pays it too."""
        checked, invoice = check(params or {}, InvoiceFinalizeInvoiceParams), self.state.get(Invoice, invoice_id)
        require(invoice.status == "draft", "This invoice is already finalized.")
        customer = self._customer(invoice.customer, "customer")
        if invoice.taxed_by:
            self._check_tax_location(customer)
        if "auto_advance" in checked:
            self._set_auto_advance(invoice, checked["auto_advance"])
        self._add_lines(invoice, [])
        self._issue(invoice)
        self._finalize(invoice)
        if not invoice.due_cents:
            self._mark_paid(invoice)

    @operation
    def delete_invoice(self, invoice_id: str) -> None:
        """Its items go with it."""
        invoice = self.state.get(Invoice, invoice_id)
        require(invoice.status == "draft", "You can only delete draft invoices.")
        self._emit("invoice.deleted", invoice)
        del self.state.records[invoice.id]

    def _billed(self, params: Json) -> tuple[Customer, str]:
        customer = self._required_customer(params)
        return customer, check_currency(params.get("currency", self.currency_of(customer)), "currency")

    def _card_of(self, customer_id: str, payment_method: str, param: str) -> PaymentMethod:
        method = self.state.get(PaymentMethod, payment_method, param)
        require(method.owner == customer_id, f"The customer does not have the payment method {method.id}.", param)
        return method

    def _check_tax_location(self, customer: Customer) -> None:
        self._check_taxable("automatic", [])
        message = "The customer's location isn't recognized. Set a valid address to calculate tax automatically."
        require(customer.located, message, code="customer_tax_location_invalid")

    def _draft_for_item(self, params: Json, price: Price) -> Invoice:
        draft = self.state.get(Invoice, params["invoice"], "invoice")
        require(draft.customer == params["customer"], "The invoice belongs to another customer.", "invoice")
        require(draft.status == "draft", "Items can only be added to a draft.", "invoice", "invoice_not_editable")
        require(draft.currency == price.currency, f"The invoice is in {draft.currency}.", "currency")
        require(len(draft.lines) < MAX_ITEMS, f"An invoice takes at most {MAX_ITEMS} items.", "invoice")
        if draft.taxed_by:
            self._check_taxable(draft.taxed_by, [price])
            require(price.amount_cents >= 0, "Automatic tax takes no negative items.", "amount")
            require(params.get("tax_behavior") != "unspecified", "Automatic tax needs a tax behavior.", "tax_behavior")
        return draft

    def _set_auto_advance(self, invoice: Invoice, enabled: bool) -> None:
        invoice.auto_advance, invoice.advance_at = enabled, self.now + ADVANCE_AFTER_S if enabled else None
        if invoice.advance_at:
            self._schedule(invoice, invoice.advance_at)
