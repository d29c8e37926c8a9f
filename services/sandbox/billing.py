"""How a subscription is billed: its periods, their lines and prorations, and the collecting of its invoices."""

from collections.abc import Iterator
from contextlib import contextmanager

from services.sandbox.credit_notes import CreditNotes
from services.sandbox.errors import require
from services.sandbox.model import Customer, Invoice, Item, Line, Price, Subscription
from services.sandbox.rounding import share
from services.sandbox.store import operation
from shared.core.clock import add_months, from_unix


class Billing(CreditNotes):
    @operation
    def invoice_customer(self, customer_id: str, amount_cents: int = 0) -> str:
        """Makes and collects an invoice with no parent, for all pending prorations and perhaps a one-off item."""
        customer = self._customer(customer_id)
        subscriptions = [self.state.get(Subscription, each) for each in customer.subscriptions]
        lines = self._take_pending(customer, *subscriptions)
        if amount_cents:
            currency = self.currency_of(customer)
            price = Price(self._id("price"), self._id("prod", 14), "One-off item", amount_cents, currency)
            lines.append(self._line(Item(price, 1), self.now, self.now))
            lines[-1].invoice_item = self._id("ii")
        require(lines, "The customer has nothing to invoice.", code="invoice_no_customer_line_items")
        sources = [self.state.get(Subscription, line.subscription) for line in lines if line.subscription]
        taxed_by = next((each.taxed_by for each in sources if each.taxed_by), None)
        invoice = self._draw_up(customer.id, lines, "manual", taxed_by=taxed_by)
        self._finalize(invoice)
        self._collect(invoice, "succeeded")
        return invoice.id

    @operation
    def move_pending(self, from_subscription: str, to_subscription: str) -> None:
        """Has the next invoice of one subscription carry the pending prorations of another."""
        source, target = self._running(from_subscription), self._running(to_subscription)
        require(source.customer == target.customer, "The subscriptions belong to different customers.")
        self._defer(target, self._take_pending(source))

    @operation
    def fail_renewals(self, subscription_id: str, failing: bool) -> None:
        """Makes payments fail from now on, or work again, which retries every overdue invoice."""
        subscription = self._running(subscription_id)
        subscription.failing = failing
        if not failing:
            for invoice_id in [each for each in subscription.open_invoices if each not in subscription.debits]:
                self._attempt(subscription, self.state.get(Invoice, invoice_id), subscription.next_outcome)

    def _running(self, subscription_id: str) -> Subscription:
        subscription = self.state.get(Subscription, subscription_id)
        require(subscription.running, f"A subscription that is {subscription.status} cannot be changed.")
        return subscription

    @contextmanager
    def _updating(self, subscription: Subscription) -> Iterator[None]:
        before = self._snapshot(subscription)
        yield
        self._emit("customer.subscription.updated", subscription, before)

    def _set_status(self, subscription: Subscription, status: str) -> None:
        with self._updating(subscription):
            subscription.status = status

    def _set_period(self, subscription: Subscription, start: int, end: int) -> None:
        subscription.period_start, subscription.period_end = start, end
        if subscription.cancel_at:
            subscription.cancel_at = end
        self._schedule(subscription, end)

    def _next_period(self, subscription: Subscription) -> Line:
        """Moves on to the next period, and returns the line that charges for it."""
        start = add_months(subscription.anchor, subscription.months_billed)
        subscription.months_billed += subscription.item.price.months
        end = add_months(subscription.anchor, subscription.months_billed)
        self._set_period(subscription, start, end)
        line = self._line(subscription.item, start, end, subscription.id)
        subscription.covering_line = line.id
        return line

    def _set_trial(self, subscription: Subscription, start: int, end: int) -> None:
        subscription.status, subscription.trial_end = "trialing", end
        subscription.anchor, subscription.months_billed = end, 0
        self._set_period(subscription, start, end)

    def _begin_trial(self, subscription: Subscription, trial_end: int) -> Line:
        """Returns the line that shows the trial. In classic mode `trial_start` stays that of the first one."""
        if subscription.flexible or subscription.trial_start is None:
            subscription.trial_start = self.now
        self._set_trial(subscription, self.now, trial_end)
        line = self._line(subscription.item, self.now, trial_end, subscription.id)
        line.amount_cents, line.description = 0, f"Trial period for {subscription.item.price.name}"
        return line

    def _credit_unused(self, subscription: Subscription) -> Line:
        """Flexible mode credits the plan that was charged for. Classic credits the present one, charged for or not."""
        item = subscription.item
        if subscription.flexible and subscription.covering_line:
            item = self.state.get(Line, subscription.covering_line).item
        line = self._prorate(subscription, item, "Unused")
        line.amount_cents, line.credited_line = -line.amount_cents, subscription.covering_line
        return line

    def _charge_remaining(self, subscription: Subscription) -> Line:
        line = self._prorate(subscription, subscription.item, "Remaining")
        subscription.covering_line = line.id
        return line

    def _prorate(self, subscription: Subscription, item: Item, adjective: str) -> Line:
        start, end = subscription.period_start, subscription.period_end
        line = self._line(item, self.now, end, subscription.id)
        line.proration, line.invoice_item = True, self._id("ii")
        line.amount_cents = share(line.amount_cents, end - self.now, end - start)
        line.description = f"{adjective} time on {item.price.name} after {from_unix(self.now):%d %b %Y}"
        return line

    def _defer(self, holder: Subscription | Customer, lines: list[Line]) -> None:
        for line in lines:
            line.deferred = True
        holder.pending_lines[:0] = [line.id for line in lines]  # Stripe lists the newest first

    def _take_pending(self, *holders: Subscription | Customer) -> list[Line]:
        lines = [self.state.get(Line, each) for holder in holders for each in holder.pending_lines]
        for holder in holders:
            holder.pending_lines.clear()
        return sorted(lines, key=lambda line: -line.created)

    def _bill(self, subscription: Subscription, lines: list[Line], billing_reason: str) -> Invoice:
        """Draws up an invoice for `lines`, behind any prorations that were waiting for one."""
        pending = self._take_pending(subscription, self.state.get(Customer, subscription.customer))
        invoice = self._draw_up(
            subscription.customer, pending + lines, billing_reason, subscription, taxed_by=subscription.taxed_by
        )
        subscription.latest_invoice = invoice.id
        return invoice

    def _take_payment(self, subscription: Subscription, invoice: Invoice) -> str:
        if subscription.collection_paused:
            self._emit("invoice.finalized", invoice)
            self._void(invoice)
        else:
            self._finalize(invoice, delayed=subscription.debit)
            self._attempt(subscription, invoice, subscription.next_outcome)
        return invoice.id

    def _attempt(self, subscription: Subscription, invoice: Invoice, outcome: str) -> None:
        """Charges one of the subscription's invoices, or concludes the charge that is processing."""
        if invoice.id in subscription.debits:
            subscription.debits.remove(invoice.id)
        self._collect(invoice, outcome)
        if invoice.status != "open":
            return
        if outcome == "pending":
            if subscription.debit:
                subscription.debits.append(invoice.id)
        elif invoice.billing_reason == "subscription_create" and not invoice.paid_cents:
            self._void(invoice)
            self._closed(invoice)
        elif subscription.running and invoice.id not in subscription.open_invoices:
            subscription.open_invoices.append(invoice.id)
            if subscription.status == "active":
                self._set_status(subscription, "past_due")

    def _closed(self, invoice: Invoice) -> None:
        if not invoice.subscription:
            return
        subscription = self.state.get(Subscription, invoice.subscription)
        if invoice.id in subscription.open_invoices:
            subscription.open_invoices.remove(invoice.id)
        if subscription.status == "past_due" and not subscription.open_invoices:
            self._set_status(subscription, "active")
        elif subscription.status == "incomplete" and invoice.status == "paid":
            self._set_status(subscription, "active")
            if subscription.period_end <= self.now:  # the payment took so long that a renewal was passed over
                self._schedule(subscription, self.now)
        elif subscription.status == "incomplete":
            with self._updating(subscription):
                subscription.status, subscription.ended_at = "incomplete_expired", self.now
