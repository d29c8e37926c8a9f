"""Creating, updating and deleting a subscription with the parameters of Stripe's API."""

from collections.abc import Mapping
from typing import Any

from stripe.params import SubscriptionCancelParams, SubscriptionCreateParams, SubscriptionUpdateParams

from services.sandbox.changes import MAX_TRIAL_DAYS
from services.sandbox.errors import missing, no_such, require
from services.sandbox.model import Item, Json, Subscription
from services.sandbox.params import check, refuse_others
from services.sandbox.store import operation
from services.sandbox.subscriptions import Subscriptions

FIRST_PAYMENT_S = 23 * 3600
ON_CREATE = {"billing_mode", "customer", "items", "metadata", "payment_behavior", "trial_end", "trial_period_days"}
ON_UPDATE = {"billing_cycle_anchor", "items", "metadata", "pause_collection", "proration_behavior", "trial_end"}


class SubscriptionCalls(Subscriptions):
    @operation
    def create_subscription(self, params: Mapping[str, Any]) -> str:
        """With `payment_behavior=default_incomplete`, its invoice waits 23 hours for `pay_invoice`."""
        checked = check(params, SubscriptionCreateParams)
        refuse_others(checked, ON_CREATE)
        customer, asked = self._required_customer(checked), _only_item(checked)
        item = Item(self._for_sale(asked["price"], "items[0][price]"), asked.get("quantity", 1))
        require(item.price.interval, f"{item.price.id} is not a recurring price.", "items[0][price]")
        require(item.quantity >= 1, "A quantity of at least 1 is required.", "items[0][quantity]")
        days = checked.get("trial_period_days", 0)
        require(0 <= days <= MAX_TRIAL_DAYS, f"A trial lasts at most {MAX_TRIAL_DAYS} days.", "trial_period_days")
        require(not (days and "trial_end" in checked), "Give only one of trial_end and trial_period_days.", "trial_end")
        if self._trial_end(checked.get("trial_end", "now")) == self.now:
            checked.pop("trial_end", None)
        subscription, invoice = self._subscribe(customer.id, item, checked)
        if invoice.due_cents and checked.get("payment_behavior") == "default_incomplete":
            subscription.pay_by = self.now + FIRST_PAYMENT_S
            self._schedule(subscription, subscription.pay_by)
        else:
            self._attempt(subscription, invoice, "succeeded")
        return subscription.id

    @operation
    def update_subscription(self, subscription_id: str, params: Mapping[str, Any]) -> None:
        """Makes each change in turn, with an event for each."""
        subscription = self.state.get(Subscription, subscription_id)
        checked = check(params, SubscriptionUpdateParams, keep_empty=True)
        self._check_update(subscription, checked)
        behavior = checked.get("proration_behavior", "create_prorations")
        reset = checked.get("billing_cycle_anchor", {}).get("type") == "now"
        if "metadata" in checked:
            self.set_metadata(subscription.id, checked["metadata"] or dict.fromkeys(subscription.metadata, ""))
        if "pause_collection" in checked:
            self.pause_collection(subscription.id, bool(checked["pause_collection"]))
        # A trial that begins comes before a new price, and one that ends after it, so that only one of them bills.
        trial_end = self._trial_end(checked["trial_end"]) if "trial_end" in checked else None
        if trial_end and trial_end > self.now:
            self.set_trial_end(subscription.id, trial_end, prorate=behavior != "none")
        if "items" in checked or reset:
            self.change_plan(
                subscription.id,
                checked["items"][0]["price"] if "items" in checked else subscription.item.price.id,
                invoice_now=behavior == "always_invoice",
                prorate=behavior != "none",
                keep_anchor=subscription.flexible and not reset,
                reset_anchor=reset,
            )
        if trial_end == self.now:
            self.set_trial_end(subscription.id, trial_end)

    @operation
    def delete_subscription(self, subscription_id: str, params: Mapping[str, Any]) -> None:
        checked = check(params, SubscriptionCancelParams)
        if self.state.get(Subscription, subscription_id).ended_at:
            raise no_such("subscription", subscription_id)
        prorate, invoice_now = checked.get("prorate", False), checked.get("invoice_now", False)
        self.cancel(subscription_id, at_period_end=False, prorate=prorate, invoice_now=invoice_now)

    def _check_update(self, subscription: Subscription, params: Json) -> None:
        """Refuses before anything has changed."""
        refuse_others(params, ON_UPDATE)
        if params.keys() - {"expand", "metadata"}:
            self._running(subscription.id)
        if pause := params.get("pause_collection"):
            require(pause == {"behavior": "void"}, "The sandbox pauses only with behavior=void.", "pause_collection")
        if "trial_end" in params:
            self._trial_end(params["trial_end"])
        if "items" in params:
            asked, quantity = _only_item(params), subscription.item.quantity
            # Without the id, Stripe would add a second item.
            require(asked.get("id") == subscription.item_id, "Name the subscription's item.", "items[0][id]")
            require(asked.get("quantity", quantity) == quantity, "The quantity cannot change.", "items[0][quantity]")
            self._plan_for(subscription, asked["price"])


def _only_item(params: Json) -> Json:
    items: list[Json] = params.get("items", [])
    require(len(items) == 1, "The sandbox's subscriptions have a single item.", "items")
    if "price" not in items[0]:
        raise missing("items[0][price]")
    return items[0]
