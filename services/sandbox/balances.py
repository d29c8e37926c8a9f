"""A customer's balance, and the record of every change to it. As at Stripe, a negative balance is credit."""

from services.sandbox.errors import missing, no_such
from services.sandbox.model import BalanceTransaction, Customer, Json
from services.sandbox.payments import Payments
from services.sandbox.store import operation


class Balances(Payments):
    @operation
    def adjust_balance(self, customer_id: str, amount_cents: int) -> None:
        """Adds to the balance by hand: a negative amount gives credit, and a positive one a debt."""
        customer = self._customer(customer_id)
        before = self._snapshot(customer)
        self._move_balance(customer.id, amount_cents, "adjustment", self.currency_of(customer))
        self._emit("customer.updated", customer, before)

    @operation
    def clear_balance(self, customer_id: str) -> None:
        self.adjust_balance(customer_id, -self._customer(customer_id).balance_cents)

    def _customer(self, customer_id: str, param: str | None = None) -> Customer:
        customer = self.state.get(Customer, customer_id, param)
        if customer.deleted:
            raise no_such("customer", customer_id, param)
        return customer

    def _required_customer(self, params: Json) -> Customer:
        if "customer" not in params:
            raise missing("customer")
        return self._customer(params["customer"], "customer")

    def currency_of(self, customer: Customer) -> str:
        """That of the customer's invoices, or before there are any, of the account's prices."""
        return customer.currency or next((price.currency for price in self.prices.values()), "usd")

    def _move_balance(
        self, customer_id: str, amount_cents: int, kind: str, currency: str, invoice_id: str | None = None
    ) -> BalanceTransaction | None:
        if not amount_cents:
            return None
        customer = self.state.get(Customer, customer_id)
        customer.balance_cents += amount_cents
        return self._add(
            BalanceTransaction(
                id=self._id("cbtxn"),
                created=self.now,
                customer=customer.id,
                kind=kind,
                amount_cents=amount_cents,
                currency=currency,
                ending_balance_cents=customer.balance_cents,
                invoice=invoice_id,
            )
        )
