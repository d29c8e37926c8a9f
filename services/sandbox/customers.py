"""Creating, updating and deleting customers."""

from collections.abc import Mapping
from typing import Any

from stripe.params import CustomerCreateParams, CustomerUpdateParams

from services.sandbox.model import Customer, Subscription
from services.sandbox.params import check, check_email, refuse_others, updated_metadata
from services.sandbox.store import operation
from services.sandbox.subscription_calls import SubscriptionCalls


class Customers(SubscriptionCalls):
    @operation
    def create_customer(self, params: Mapping[str, Any]) -> str:
        checked = check(params, CustomerCreateParams)
        check_email(checked, "email")
        customer = self._add(Customer(self._id("cus", 14), self.now, checked, checked.get("balance", 0)))
        self._emit("customer.created", customer)
        return customer.id

    @operation
    def update_customer(self, customer_id: str, params: Mapping[str, Any]) -> None:
        customer = self._customer(customer_id)
        checked = check(params, CustomerUpdateParams, keep_empty=True)
        refuse_others(checked, {"address", "description", "email", "metadata", "name", "phone"})
        check_email(checked, "email")
        before = self._snapshot(customer)
        metadata = updated_metadata(customer.params.get("metadata", {}), checked)
        merged = customer.params | checked | {"metadata": metadata}
        customer.params = {name: value for name, value in merged.items() if value != ""}
        self._emit("customer.updated", customer, before)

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
