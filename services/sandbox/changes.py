"""Changes to a subscription: its plan, its trial, its metadata, and whether its invoices are collected."""

from collections.abc import Mapping
from typing import Literal

from services.sandbox.billing import Billing
from services.sandbox.errors import require
from services.sandbox.model import Invoice, Item, Line, Price, Subscription
from services.sandbox.params import check_metadata
from services.sandbox.store import DAY_S, operation
from shared.core.clock import add_months

MAX_TRIAL_DAYS = 730


class Changes(Billing):
    @operation
    def change_plan(
        self,
        subscription_id: str,
        price_id: str,
        *,
        invoice_now: bool = True,
        prorate: bool = True,
        end_trial: bool = False,
        keep_anchor: bool = False,
        reset_anchor: bool = False,
    ) -> str | None:
        """Returns the invoice, if one is made at once. During a trial, only `end_trial` bills anything.

        A new interval is billed at once, as a whole period from now. With `keep_anchor`, which only flexible mode
        has, it is billed as a proration to the next date that the anchor gives. `reset_anchor` begins a whole
        period even on the same interval.
        """
        subscription = self._running(subscription_id)
        old, new = subscription.item.price, self._plan_for(subscription, price_id)
        require(subscription.flexible or not keep_anchor, "Classic mode cannot keep the anchor.", "billing_mode")
        require(not (keep_anchor and reset_anchor), "The anchor cannot be both kept and reset.")
        if new.id == old.id and not reset_anchor:
            return None
        new_interval = new.months != old.months
        stops_being_free = new.amount_cents > 0 and not old.amount_cents and not subscription.flexible
        invoice = None
        with self._updating(subscription):
            trialing = subscription.status == "trialing"
            lines = [self._credit_unused(subscription)] if prorate and not trialing else []
            subscription.item = Item(new, subscription.item.quantity)
            if trialing:
                invoice = self._end_trial(subscription) if end_trial else None
            elif new_interval and keep_anchor:
                self._align_period(subscription)
                lines.append(self._charge_remaining(subscription))
                invoice = self._bill(subscription, lines, "subscription_update")
            elif new_interval or stops_being_free or reset_anchor:
                invoice = self._restart(subscription, lines)
            elif prorate:
                lines.append(self._charge_remaining(subscription))
                if invoice_now:
                    invoice = self._bill(subscription, lines, "subscription_update")
                else:
                    self._defer(subscription, lines)
        return self._take_payment(subscription, invoice) if invoice else None

    @operation
    def set_trial_end(
        self, subscription_id: str, trial_end: int | Literal["now"], *, prorate: bool = False
    ) -> str | None:
        """Moves or ends a trial, or turns the rest of a paid period into one. Returns the invoice, if one is made.

        Moving a trial makes none. `prorate` credits the unused time of a paid period.
        """
        subscription, end = self._running(subscription_id), self._trial_end(trial_end)
        invoice = None
        with self._updating(subscription):
            if subscription.status != "trialing":
                if end > self.now:
                    lines = [self._credit_unused(subscription)] if prorate else []
                    lines.append(self._begin_trial(subscription, end))
                    invoice = self._bill(subscription, lines, "subscription_update")
            elif end > self.now:
                self._set_trial(subscription, subscription.period_start, end)
            else:
                invoice = self._end_trial(subscription)
        return self._take_payment(subscription, invoice) if invoice else None

    @operation
    def set_metadata(self, subscription_id: str, metadata: Mapping[str, str]) -> None:
        """Merges into the metadata, where an empty value removes its key. An ended subscription allows it too."""
        subscription = self.state.get(Subscription, subscription_id)
        merged = check_metadata({**subscription.metadata, **metadata}, "metadata")
        with self._updating(subscription):
            subscription.metadata = merged

    @operation
    def pause_collection(self, subscription_id: str, paused: bool) -> None:
        """While it is paused, periods go on and their invoices are voided."""
        subscription = self._running(subscription_id)
        with self._updating(subscription):
            subscription.collection_paused = paused

    def _plan_for(self, subscription: Subscription, price_id: str) -> Price:
        price, currency = self.price(price_id, "price"), subscription.item.price.currency
        if price.id != subscription.item.price.id:
            self._for_sale(price.id, "price")
        require(price.interval, f"{price.id} is not a recurring price.", "price")
        require(price.currency == currency, f"The subscription is in {currency}.", "price")
        return price

    def _trial_end(self, asked: int | Literal["now"]) -> int:
        end = self.now if asked == "now" else asked
        require(0 <= end - self.now <= MAX_TRIAL_DAYS * DAY_S, "trial_end must be within two years.", "trial_end")
        return end

    def _end_trial(self, subscription: Subscription) -> Invoice:
        subscription.status, subscription.trial_end = "active", self.now
        return self._restart(subscription, [])

    def _restart(self, subscription: Subscription, credits: list[Line]) -> Invoice:
        """Moves the anchor to now, and bills a whole period."""
        subscription.anchor, subscription.months_billed = self.now, 0
        return self._bill(subscription, [*credits, self._next_period(subscription)], "subscription_update")

    def _align_period(self, subscription: Subscription) -> None:
        """Moves to the period of the present interval that contains now, counting from the anchor."""
        anchor, step = subscription.anchor, subscription.item.price.months
        months = step
        while add_months(anchor, months) <= self.now:
            months += step
        subscription.months_billed = months
        self._set_period(subscription, add_months(anchor, months - step), add_months(anchor, months))
