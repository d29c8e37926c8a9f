"""Drawing up invoices, setting them against the customer's balance, and collecting them."""

from services.sandbox.model import Customer, Invoice, InvoicePayment, Item, Line, PaymentIntent, Subscription
from services.sandbox.payments import Payments, minimum_charge_cents


class Invoices(Payments):
    def _line(self, item: Item, start: int, end: int, subscription: str | None = None) -> Line:
        description = f"{item.quantity} \N{MULTIPLICATION SIGN} {item.price.name}"
        return self._add(Line(self._id("il"), self.now, item, item.amount_cents, description, start, end, subscription))

    def _draw_up(
        self,
        customer_id: str,
        lines: list[Line],
        billing_reason: str,
        subscription: Subscription | None = None,
    ) -> Invoice:
        customer = self.state.get(Customer, customer_id)
        customer.invoice_count += 1
        currency = lines[0].item.price.currency
        total_cents = due_cents = sum(line.amount_cents - line.discount_cents for line in lines)
        starting_balance_cents = 0
        if subscription:  # a one-off invoice is only the receipt for a payment already made
            starting_balance_cents = customer.balance_cents
            owed_cents = total_cents + starting_balance_cents
            due_cents = owed_cents if owed_cents >= minimum_charge_cents(currency) else 0
            customer.balance_cents = owed_cents - due_cents
        invoice = Invoice(
            id=self._id("in"),
            created=self.now,
            customer=customer.id,
            subscription=subscription.id if subscription else None,
            number=f"{customer.id[-8:].upper()}-{customer.invoice_count:04}",
            billing_reason=billing_reason,
            currency=currency,
            lines=[line.id for line in lines],
            metadata={},
            period_start=self.now,
            subtotal_cents=sum(line.amount_cents for line in lines),
            total_cents=total_cents,
            due_cents=due_cents,
            starting_balance_cents=starting_balance_cents,
        )
        for line in lines:
            line.invoice = invoice.id
        return self._add(invoice)

    def _attach(self, invoice: Invoice, intent: PaymentIntent) -> None:
        invoice.payment_intent, intent.invoice = intent.id, invoice.id
        invoice.invoice_payment = self._add(InvoicePayment(self._id("inpay"), self.now, invoice.id)).id

    def _finalize(self, invoice: Invoice, *, delayed: bool = False) -> None:
        if invoice.due_cents and not invoice.payment_intent:
            first = invoice.billing_reason == "subscription_create"
            intent = self._open_intent(
                invoice.due_cents,
                invoice.currency,
                invoice.customer,
                metadata={},
                description="Subscription creation" if first else "Subscription update",
                delayed=delayed,
            )
            self._attach(invoice, intent)
        self._emit("invoice.finalized", invoice)

    def _collect(self, invoice: Invoice, outcome: str) -> None:
        """Charges an open invoice. With nothing due it is paid, whatever the `outcome` would have been."""
        if invoice.payment_intent:
            self._charge(self.state.get(PaymentIntent, invoice.payment_intent), outcome)
            if outcome == "pending":
                return
            invoice.attempts += 1
            if outcome == "failed":
                self._emit("invoice.payment_failed", invoice)
                return
        self._mark_paid(invoice)

    def _mark_paid(self, invoice: Invoice) -> None:
        invoice.status, invoice.closed_at = "paid", self.now
        self._emit("invoice.paid", invoice)
        self._emit("invoice.payment_succeeded", invoice)
        if invoice.invoice_payment:
            self._emit("invoice_payment.paid", self.state.get(InvoicePayment, invoice.invoice_payment))

    def _void(self, invoice: Invoice) -> None:
        invoice.status, invoice.closed_at = "void", self.now
        self.state.get(Customer, invoice.customer).balance_cents += invoice.starting_balance_cents
        self._emit("invoice.voided", invoice)
