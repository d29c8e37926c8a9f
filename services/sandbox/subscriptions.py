"""A subscription's life: its start, renewals, plan changes, failed payments and end."""

from collections.abc import Iterator
from contextlib import contextmanager

from services.sandbox.errors import require
from services.sandbox.invoices import Invoices
from services.sandbox.model import Customer, Invoice, Item, Json, Line, Subscription
from services.sandbox.payments import share
from services.sandbox.store import DAY_S, operation
from shared.clock import add_months, from_unix


class Subscriptions(Invoices):
    @operation
    def change_plan(
        self,
        subscription_id: str,
        price_id: str,
        *,
        invoice_now: bool = True,
        prorate: bool = True,
        end_trial: bool = False,
    ) -> str | None:
        """Returns the invoice, if one is made at once. During a trial, only `end_trial` bills anything."""
        subscription = self._running(subscription_id)
        old, new = subscription.item.price, self.price(price_id, "price")
        require(new.interval, f"{new.id} is not a recurring price.", "price")
        require(new.currency == old.currency, f"The subscription is in {old.currency}.", "price")
        if new.id == old.id:
            return None
        invoice = None
        with self._updating(subscription):
            item = Item(new, subscription.item.quantity)
            trialing = subscription.status == "trialing"
            lines = [self._prorate(subscription, credit=True)] if prorate and not trialing else []
            subscription.item = item
            if trialing:
                if not end_trial:
                    return None
                subscription.status, subscription.trial_end = "active", self.now
            if trialing or new.interval != old.interval:
                subscription.anchor, subscription.months_billed = self.now, 0
                invoice = self._bill(subscription, [*lines, self._next_period(subscription)], "subscription_update")
            elif prorate:
                lines.append(self._prorate(subscription, credit=False))
                if invoice_now:
                    invoice = self._bill(subscription, lines, "subscription_update")
                else:
                    self._defer(subscription, lines)
        return self._take_payment(subscription, invoice) if invoice else None

    @operation
    def cancel(self, subscription_id: str, *, at_period_end: bool = True, prorate: bool = False) -> str | None:
        """Returns the invoice that credits the unused time, if it ends now with `prorate`."""
        subscription = self._running(subscription_id)
        if at_period_end:
            with self._updating(subscription):
                subscription.canceled_at = subscription.canceled_at or self.now
                subscription.cancel_at = subscription.period_end
            return None
        invoice = None
        if prorate and subscription.status != "trialing":
            invoice = self._bill(subscription, [self._prorate(subscription, credit=True)], "subscription_update")
        subscription.canceled_at, subscription.cancel_at = self.now, None
        self._end(subscription)
        return self._take_payment(subscription, invoice) if invoice else None

    @operation
    def resume(self, subscription_id: str) -> None:
        """Calls off a cancellation at the period's end."""
        subscription = self._running(subscription_id)
        with self._updating(subscription):
            subscription.canceled_at = subscription.cancel_at = None

    @operation
    def fail_renewals(self, subscription_id: str, failing: bool) -> None:
        """Makes the card decline from now on, or work again, which pays every open invoice."""
        subscription = self._running(subscription_id)
        subscription.failing = failing
        if not failing and subscription.open_invoices:
            for invoice_id in subscription.open_invoices:
                self._collect(self.state.get(Invoice, invoice_id), "succeeded")
            subscription.open_invoices.clear()
            self._set_status(subscription, "active")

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

    def _subscribe(
        self, customer_id: str, item: Item, data: Json, *, discount_cents: int, delayed: bool
    ) -> tuple[Subscription, Invoice]:
        """Starts a subscription from a Checkout's `subscription_data`, and charges its first invoice."""
        trial_days = data.get("trial_period_days")
        trial_end = self.now + trial_days * DAY_S if trial_days else data.get("trial_end")
        subscription = Subscription(
            id=self._id("sub"),
            created=self.now,
            customer=customer_id,
            item_id=self._id("si", 14),
            item=item,
            metadata=data.get("metadata", {}),
            status="trialing" if trial_end else "incomplete",
            anchor=trial_end or self.now,
            months_billed=0,
            period_start=self.now,
            period_end=trial_end or self.now,
            trial_end=trial_end,
        )
        self.state.get(Customer, customer_id).subscriptions.append(self._add(subscription).id)
        if trial_end:
            line = self._line(item, self.now, trial_end, subscription.id)
            line.amount_cents, line.description = 0, f"Trial period for {item.price.name}"
            self._schedule(subscription, trial_end)
        else:
            line = self._next_period(subscription)
            line.discount_cents = discount_cents
        invoice = self._bill(subscription, [line], "subscription_create")
        self._emit("customer.subscription.created", subscription)
        self._finalize(invoice, delayed=delayed)
        self._collect_first(subscription, invoice, "pending" if delayed else "succeeded")
        return subscription, invoice

    def _collect_first(self, subscription: Subscription, invoice: Invoice, outcome: str) -> None:
        self._collect(invoice, outcome)
        if subscription.status != "incomplete":
            return
        if invoice.status == "paid":
            self._set_status(subscription, "active")
            if subscription.period_end <= self.now:  # the payment took so long that a renewal was passed over
                self._schedule(subscription, self.now)
        elif outcome == "failed":
            self._void(invoice)
            with self._updating(subscription):
                subscription.status, subscription.ended_at = "incomplete_expired", self.now

    def _end_period(self, subscription: Subscription) -> None:
        invoice, started = None, subscription.period_start
        if subscription.cancel_at:
            if subscription.pending_lines:
                invoice = self._bill(subscription, [], "subscription_cycle")
            self._end(subscription)
        else:
            with self._updating(subscription):
                if subscription.status == "trialing":
                    subscription.status = "active"
                invoice = self._bill(subscription, [self._next_period(subscription)], "subscription_cycle")
        if invoice:
            invoice.period_start = started
            self._take_payment(subscription, invoice)

    def _end(self, subscription: Subscription) -> None:
        subscription.status, subscription.ended_at = "canceled", self.now
        subscription.canceled_at = subscription.canceled_at or self.now
        self._emit("customer.subscription.deleted", subscription)

    def _next_period(self, subscription: Subscription) -> Line:
        """Moves on to the next period, and returns the line that charges for it."""
        start = add_months(subscription.anchor, subscription.months_billed)
        subscription.months_billed += subscription.item.price.months
        end = add_months(subscription.anchor, subscription.months_billed)
        subscription.period_start, subscription.period_end = start, end
        if subscription.cancel_at:
            subscription.cancel_at = end
        self._schedule(subscription, end)
        line = self._line(subscription.item, start, end, subscription.id)
        subscription.covering_line = line.id
        return line

    def _prorate(self, subscription: Subscription, *, credit: bool) -> Line:
        """A line that credits or charges the present plan for the rest of the period."""
        start, end = subscription.period_start, subscription.period_end
        line = self._line(subscription.item, self.now, end, subscription.id)
        line.proration, line.invoice_item = True, self._id("ii")
        line.amount_cents = share(line.amount_cents, end - self.now, end - start)
        subject = f"time on {subscription.item.price.name} after {from_unix(self.now):%d %b %Y}"
        if credit:
            line.amount_cents, line.description = -line.amount_cents, f"Unused {subject}"
            line.credited_line = subscription.covering_line
        else:
            line.description = f"Remaining {subject}"
            subscription.covering_line = line.id
        return line

    def _defer(self, subscription: Subscription, lines: list[Line]) -> None:
        for line in lines:
            line.deferred = True
        subscription.pending_lines[:0] = [line.id for line in lines]  # Stripe lists the newest first

    def _bill(self, subscription: Subscription, lines: list[Line], billing_reason: str) -> Invoice:
        """Draws up an invoice for `lines`, behind any prorations that were waiting for one."""
        pending = [self.state.get(Line, line_id) for line_id in subscription.pending_lines]
        subscription.pending_lines.clear()
        invoice = self._draw_up(subscription.customer, pending + lines, billing_reason, subscription)
        subscription.latest_invoice = invoice.id
        return invoice

    def _take_payment(self, subscription: Subscription, invoice: Invoice) -> str:
        self._finalize(invoice)
        self._collect(invoice, "failed" if subscription.failing else "succeeded")
        if invoice.status == "open" and subscription.running:
            subscription.open_invoices.append(invoice.id)
            self._set_status(subscription, "past_due")
        return invoice.id
