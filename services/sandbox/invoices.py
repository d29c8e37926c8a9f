"""Drawing up invoices, setting them against the customer's balance, and collecting or voiding them."""

from abc import abstractmethod

from services.sandbox.balances import Balances
from services.sandbox.errors import require
from services.sandbox.model import Customer, Invoice, InvoicePayment, Item, Line, PaymentIntent, Subscription, TaxedBy
from services.sandbox.payments import minimum_charge_cents
from services.sandbox.store import operation

DESCRIPTIONS = {"subscription_create": "Subscription creation", "manual": "Payment for Invoice"}


class Invoices(Balances):
    @operation
    def pay_invoice(self, invoice_id: str, amount_cents: int | None = None) -> str:
        """Attaches a further payment, by default of what remains, and collects it. Returns its PaymentIntent.

        Money beyond what was due goes to the customer's balance, even if the invoice is paid already.
        """
        invoice = self.state.get(Invoice, invoice_id)
        require(invoice.status in ("open", "paid"), f"Invoice {invoice.id} is {invoice.status}.")
        amount_cents = invoice.remaining_cents if amount_cents is None else amount_cents
        require(amount_cents > 0, "A payment must be of a positive amount.", "amount")
        intent = self._intent_for(invoice, amount_cents, delayed=False)
        payment = self._attach(invoice, intent)
        self._charge(intent, "succeeded")
        self._receive(invoice, payment)
        return intent.id

    @operation
    def void_invoice(self, invoice_id: str) -> None:
        invoice = self.state.get(Invoice, invoice_id)
        require(invoice.status == "open", f"An invoice that is {invoice.status} cannot be voided.")
        require(not invoice.paid_cents, "An invoice that is partly paid cannot be voided.")
        require(not self._processing(invoice), "An invoice cannot be voided while its payment is processing.")
        self._void(invoice)
        self._closed(invoice)

    @abstractmethod
    def _closed(self, invoice: Invoice) -> None:
        """Called when an open invoice has been paid or voided."""

    def _line(self, item: Item, start: int, end: int, subscription: str | None = None) -> Line:
        description = f"{item.quantity} \N{MULTIPLICATION SIGN} {item.price.name}"
        return self._add(Line(self._id("il"), self.now, item, item.amount_cents, description, start, end, subscription))

    def _draw_up(
        self,
        customer_id: str,
        lines: list[Line],
        billing_reason: str,
        subscription: Subscription | None = None,
        *,
        receipt: bool = False,
        taxed_by: TaxedBy | None = None,
    ) -> Invoice:
        """A `receipt` is for a payment already made, so it leaves the balance and its lines' tax alone."""
        invoice = self._draft(customer_id, lines[0].item.price.currency, billing_reason, taxed_by)
        if subscription:
            invoice.subscription, invoice.subscription_metadata = subscription.id, dict(subscription.metadata)
        self._add_lines(invoice, lines, assess=not receipt)
        self._issue(invoice, receipt=receipt)
        return invoice

    def _draft(self, customer_id: str, currency: str, billing_reason: str, taxed_by: TaxedBy | None) -> Invoice:
        invoice = Invoice(
            id=self._id("in"),
            created=self.now,
            customer=customer_id,
            subscription=None,
            number="",
            billing_reason=billing_reason,
            currency=currency,
            lines=[],
            metadata={},
            period_start=self.now,
            status="draft",
            taxed_by=taxed_by,
        )
        return self._add(invoice)

    def _add_lines(self, draft: Invoice, lines: list[Line], *, assess: bool = True) -> None:
        """Also works out its totals again, at the present rate of tax."""
        draft.lines += [line.id for line in lines]
        lines = [self.state.get(Line, each) for each in draft.lines]
        for line in lines:
            line.invoice = draft.id
            if draft.taxed_by and assess:
                line.tax = self._tax_for(line.item.price)
        for line in lines:
            if line.credited_line:
                line.credits_unbilled = self.state.get(Line, line.credited_line).invoice is None
        draft.subtotal_cents = sum(line.amount_cents for line in lines)
        draft.total_cents = sum(line.total_cents for line in lines)
        draft.due_cents = max(0, draft.total_cents)

    def _issue(self, invoice: Invoice, *, receipt: bool = False) -> None:
        """Numbers a draft, and sets it against the customer's balance."""
        customer = self.state.get(Customer, invoice.customer)
        customer.invoice_count += 1
        customer.currency = invoice.currency
        invoice.number = f"{customer.id[-8:].upper()}-{customer.invoice_count:04}"
        invoice.status, invoice.finalized_at = "open", self.now
        owed_cents = invoice.total_cents + customer.balance_cents
        if not receipt:
            invoice.due_cents = owed_cents if owed_cents >= minimum_charge_cents(invoice.currency) else 0
        invoice.starting_balance_cents = customer.balance_cents
        invoice.ending_balance_cents = owed_cents - invoice.due_cents
        kind = "invoice_too_small" if invoice.ending_balance_cents > 0 else "applied_to_invoice"
        self._move_balance(customer.id, invoice.drawn_cents, kind, invoice.currency, invoice.id)

    def _intent_for(self, invoice: Invoice, amount_cents: int, *, delayed: bool) -> PaymentIntent:
        description = DESCRIPTIONS.get(invoice.billing_reason, "Subscription update")
        return self._open_intent(
            amount_cents, invoice.currency, invoice.customer, metadata={}, description=description, delayed=delayed
        )

    def _attach(self, invoice: Invoice, intent: PaymentIntent, *, default: bool = False) -> InvoicePayment:
        payment = self._add(InvoicePayment(self._id("inpay"), self.now, invoice.id, intent.id))
        invoice.payments.append(payment.id)
        intent.invoice = invoice.id
        if default:
            invoice.payment_intent, invoice.invoice_payment = intent.id, payment.id
        return payment

    def _finalize(self, invoice: Invoice, *, delayed: bool = False) -> None:
        if invoice.due_cents and not invoice.payment_intent:
            self._attach(invoice, self._intent_for(invoice, invoice.due_cents, delayed=delayed), default=True)
        self._emit("invoice.finalized", invoice)

    def _default_intent(self, invoice: Invoice) -> PaymentIntent:
        assert invoice.payment_intent
        return self.state.get(PaymentIntent, invoice.payment_intent)

    def _processing(self, invoice: Invoice) -> bool:
        intent = self.state.records.get(invoice.payment_intent or "")
        return isinstance(intent, PaymentIntent) and intent.status == "processing"

    def _collect(self, invoice: Invoice, outcome: str) -> None:
        """Charges an invoice's default payment. With nothing due it is paid, whatever the `outcome` would have been."""
        if not invoice.invoice_payment:
            self._mark_paid(invoice)
            self._closed(invoice)
            return
        self._charge(self._default_intent(invoice), outcome)
        if outcome != "pending":
            invoice.attempts += 1
            self._apply_outcome(invoice, outcome)

    def _apply_outcome(self, invoice: Invoice, outcome: str) -> None:
        """Updates the invoice once its default payment has `succeeded` or `failed`."""
        assert invoice.invoice_payment
        if outcome == "succeeded":
            self._receive(invoice, self.state.get(InvoicePayment, invoice.invoice_payment))
            return
        self._follow_remaining(invoice)
        if invoice.status == "open":
            self._emit("invoice.payment_failed", invoice)

    def _receive(self, invoice: Invoice, payment: InvoicePayment) -> None:
        """Credits the invoice with a payment that has succeeded."""
        amount_cents = self.state.get(PaymentIntent, payment.payment_intent).amount_cents
        excess_cents = max(0, amount_cents - invoice.remaining_cents)
        completes = invoice.status == "open" and amount_cents >= invoice.remaining_cents
        payment.status, payment.closed_at = "paid", self.now
        invoice.paid_cents += amount_cents
        self._move_balance(invoice.customer, -excess_cents, "invoice_overpaid", invoice.currency, invoice.id)
        self._follow_remaining(invoice)
        if completes:
            self._mark_paid(invoice)
        self._emit("invoice_payment.paid", payment)
        if excess_cents:
            self._emit("invoice.overpaid", invoice)
        if completes:
            self._closed(invoice)

    def _follow_remaining(self, invoice: Invoice) -> None:
        """Keeps the default payment at what remains to be paid, unless it is already with the bank."""
        if not invoice.invoice_payment or self._processing(invoice):
            return
        payment = self.state.get(InvoicePayment, invoice.invoice_payment)
        if not invoice.remaining_cents:
            self._call_off(payment, "automatic")
        elif payment.status == "open":
            self.state.get(PaymentIntent, payment.payment_intent).amount_cents = invoice.remaining_cents

    def _call_off(self, payment: InvoicePayment, reason: str) -> None:
        if payment.status == "open":
            payment.status, payment.closed_at = "canceled", self.now
            self._cancel_intent(self.state.get(PaymentIntent, payment.payment_intent), reason)

    def _mark_paid(self, invoice: Invoice) -> None:
        invoice.status, invoice.closed_at = "paid", self.now
        self._emit("invoice.paid", invoice)
        self._emit("invoice.payment_succeeded", invoice)

    def _void(self, invoice: Invoice) -> None:
        invoice.status, invoice.closed_at = "void", self.now
        undone_cents = -invoice.drawn_cents
        self._move_balance(invoice.customer, undone_cents, "unapplied_from_invoice", invoice.currency, invoice.id)
        if invoice.invoice_payment:
            self._call_off(self.state.get(InvoicePayment, invoice.invoice_payment), "void_invoice")
        self._emit("invoice.voided", invoice)
