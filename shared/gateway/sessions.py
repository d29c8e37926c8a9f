"""What we ask of Stripe's Checkout, for each kind of sale and under the catalog's terms."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from msgspec import Struct

from shared.catalog.model import CheckoutTerms
from shared.core.credits import format_credits
from shared.gateway.expiring import format_expiring
from shared.gateway.facts import ACCOUNT_KEY, CREDITS_KEY, EXPIRY_KEY, INSTANCE_KEY, TOP_UP_KEY

if TYPE_CHECKING:
    from stripe.params.checkout import SessionCreateParams, SessionCreateParamsLineItemPriceData


class Sale(Struct, frozen=True):
    """What every Checkout Session needs, whatever it sells. One that only tries the key has no buyer."""

    account: str | None
    customer: str | None
    success_url: str
    cancel_url: str
    promotion_codes: bool


class Goods(Struct, frozen=True):
    name: str
    price_cents: int
    quantity: int


class SessionRequests:
    def __init__(self, terms: CheckoutTerms, instance: str | None) -> None:
        self._terms = terms
        self._instance = instance

    def metadata(self, account: str | None) -> dict[str, str]:
        """What marks an object as this account's."""
        if account is None:
            return {}
        return {ACCOUNT_KEY: account} | ({INSTANCE_KEY: self._instance} if self._instance else {})

    def purchase_metadata(self, account: str, credits: int, expiring: Mapping[int, int] | None) -> dict[str, str]:
        metadata = self.metadata(account) | {CREDITS_KEY: format_credits(credits)}
        return metadata | {EXPIRY_KEY: format_expiring(expiring)} if expiring else metadata

    def purchase(
        self, sale: Sale, goods: Sequence[Goods], currency: str, credits: int, expiring: Mapping[int, int] | None
    ) -> "SessionCreateParams":
        params = self._selling(sale)
        params["mode"] = "payment"
        params["payment_intent_data"] = {"metadata": self.metadata(sale.account)}
        params["line_items"] = [
            {"quantity": each.quantity, "price_data": self._price(each, currency)} for each in goods
        ]
        if sale.account:
            params["metadata"] = self.purchase_metadata(sale.account, credits, expiring)
        if self._terms.invoices:  # it has none of our metadata: the session alone brings the credits
            params["invoice_creation"] = {"enabled": True}
        return params

    def subscription(self, sale: Sale, price: str, trial_days: int) -> "SessionCreateParams":
        params = self._selling(sale)
        params["mode"] = "subscription"
        params["line_items"] = [{"price": price, "quantity": 1}]
        params["subscription_data"] = {"metadata": self.metadata(sale.account)}
        if trial_days:
            params["subscription_data"]["trial_period_days"] = trial_days
        return params

    def card(self, sale: Sale, currency: str, terms: str) -> "SessionCreateParams":
        """Saves a card for top-ups. `terms` stand above the button that does it."""
        params = self._session(sale)
        params["mode"] = "setup"
        params["currency"] = currency
        params["managed_payments"] = {"enabled": False}  # where it is on by default, Stripe would refuse this mode
        params["allowed_payment_method_types"] = ["card"]
        params["custom_text"] = {"submit": {"message": terms}}
        params["metadata"] = self.metadata(sale.account) | {TOP_UP_KEY: "consent"}
        if self._terms.tax == "automatic":  # nobody will be there to ask when an invoice needs it
            params["billing_address_collection"] = "required"
        return params

    def _price(self, goods: Goods, currency: str) -> "SessionCreateParamsLineItemPriceData":
        price: SessionCreateParamsLineItemPriceData = {
            "currency": currency,
            "unit_amount": goods.price_cents,
            "product_data": {"name": goods.name},
        }
        if self._terms.tax != "off":
            price["tax_behavior"] = self._terms.tax_behavior
            price["product_data"]["tax_code"] = self._terms.tax_code
        return price

    def _selling(self, sale: Sale) -> "SessionCreateParams":
        params = self._session(sale)
        params["managed_payments"] = {"enabled": self._terms.tax == "managed"}  # some accounts have it on by default
        if self._terms.tax == "automatic":
            params["automatic_tax"] = {"enabled": True}
        if sale.promotion_codes:
            params["allow_promotion_codes"] = True
        return params

    def _session(self, sale: Sale) -> "SessionCreateParams":
        params: SessionCreateParams = {
            "success_url": sale.success_url,
            "cancel_url": sale.cancel_url,
            "metadata": self.metadata(sale.account),
        }
        if self._terms.tax_ids:
            params["tax_id_collection"] = {"enabled": True}
        if sale.customer:
            params["customer"] = sale.customer
            # Stripe refuses these for a customer of ours unless it may save what the buyer enters.
            if self._terms.tax_ids:
                params["customer_update"] = {"address": "auto", "name": "auto"}
            elif self._terms.tax == "automatic":
                params["customer_update"] = {"address": "auto"}
        return params
