"""Paying an invoice with a saved card, or on its hosted page."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from stripe.params import InvoicePayParams

from services.sandbox.drafts import Drafts
from services.sandbox.errors import SandboxError, require
from services.sandbox.model import Charge, Invoice, PaymentMethod
from services.sandbox.params import check, refuse_others
from services.sandbox.render.payments import decline_fields
from services.sandbox.store import operation


class CardPayments(Drafts):
    @operation
    def charge_invoice(self, invoice_id: str, params: Mapping[str, Any] | None = None) -> None:
        """Stripe's `pay`, which finalizes a draft first. A failed attempt is recorded, and then raised as a 402."""
        checked, invoice = check(params or {}, InvoicePayParams), self.state.get(Invoice, invoice_id)
        refuse_others(checked, {"off_session", "payment_method"})
        if invoice.status != "draft":
            self._check_payable(invoice)
        named = checked.get("payment_method", invoice.default_payment_method)
        method = self._card_of(invoice.customer, named, "payment_method") if named else None
        if invoice.status == "draft":
            self.finalize_invoice(invoice.id)
        if invoice.status == "paid":
            return
        if method is None:
            raise SandboxError("There is no default payment method on this customer or invoice.")
        self._try_card(invoice, method, off_session=checked.get("off_session", True))
        intent = self._default_intent(invoice)
        if intent.status == "requires_action":
            message = "This payment requires additional user action before it can be completed."
            raise SandboxError(message, code="invoice_payment_intent_requires_action", status=402, kind="card_error")
        if intent.status == "requires_payment_method":
            decline = decline_fields(self.state.get(Charge, intent.charge))
            raise SandboxError(decline["message"], status=402, kind="card_error", details=decline)

    @operation
    def settle_invoice(self, invoice_id: str, succeeded: bool) -> None:
        """Concludes the payment of a `processing` card. A failure is a generic decline."""
        invoice = self.state.get(Invoice, invoice_id)
        waiting = self._processing(invoice) and self._default_intent(invoice).payment_method in self.state.records
        require(waiting, f"{invoice.id} is not waiting for a saved card's payment.")
        self._conclude(invoice, None if succeeded else "generic_decline")

    @operation
    def pay_hosted(self, invoice_id: str) -> str:
        """The customer authenticates, if that was asked for, or else pays by a new card. Returns the PaymentIntent."""
        invoice = self.state.get(Invoice, invoice_id)
        self._check_payable(invoice)
        intent = self._default_intent(invoice)
        if intent.status != "requires_action":
            intent.payment_method = self._id("pm")
        self._conclude(invoice, None)
        return intent.id

    def attempts_on(self, payment_method: str) -> list[Charge]:
        """Every off-session attempt, oldest first. One that asked for authentication stays `requires_action`."""
        with self.moment():
            charges = (each for each in self.state.records.values() if isinstance(each, Charge))
            return [each for each in charges if each.off_session and each.payment_method == payment_method]

    def _auto_advance(self, invoice: Invoice) -> None:
        if invoice.advance_at is None or invoice.advance_at > self.now:
            return
        invoice.advance_at = None
        with suppress(SandboxError):  # nobody called, so only events can tell
            if invoice.status == "draft":
                self.finalize_invoice(invoice.id)
        if invoice.status == "draft":
            self._emit("invoice.finalization_failed", invoice)
        elif invoice.status == "open" and invoice.due_date is None and not self._processing(invoice):
            invoice.attempts += 1
            method = self.state.records.get(invoice.default_payment_method or "")
            if isinstance(method, PaymentMethod) and method.owner:
                self._try_card(invoice, method, off_session=True)
            else:
                self._emit("invoice.payment_failed", invoice)

    def _check_payable(self, invoice: Invoice) -> None:
        require(invoice.status != "paid", "Invoice is already paid")
        require(invoice.status == "open", f"An invoice that is {invoice.status} cannot be paid.")
        require(not self._processing(invoice), "The invoice's payment is still processing.")
        self._customer(invoice.customer, "customer")

    def _try_card(self, invoice: Invoice, method: PaymentMethod, *, off_session: bool) -> None:
        intent = self._default_intent(invoice)
        intent.payment_method, invoice.attempts = method.id, invoice.attempts or 1
        if method.card == "requires_action" or (method.card == "authentication_required" and not off_session):
            intent.status = self._new_charge(intent, off_session).status = "requires_action"
            self._emit("payment_intent.requires_action", intent)
            self._emit("invoice.payment_failed", invoice)
            self._emit("invoice.payment_action_required", invoice)
        elif method.card == "processing":
            self._charge(intent, "pending", off_session=off_session)
        else:
            self._conclude(invoice, None if method.card == "ok" else method.card, off_session=off_session)

    def _conclude(self, invoice: Invoice, decline_code: str | None, *, off_session: bool = False) -> None:
        invoice.attempts = invoice.attempts or 1
        outcome = "failed" if decline_code else "succeeded"
        self._charge(self._default_intent(invoice), outcome, decline_code, off_session=off_session)
        self._apply_outcome(invoice, outcome)
