"""What a Stripe account needs before anything is sold: products, prices, a portal and a webhook endpoint."""

from collections.abc import AsyncIterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import stripe
from msgspec import Struct

from shared.catalog.model import Cycle, TaxBehavior
from shared.gateway import shapes
from shared.gateway.calls import StripeRefused, body_of, pages, read_answer
from shared.gateway.facts import INSTANCE_KEY

if TYPE_CHECKING:
    from stripe._v1_services import V1Services
    from stripe.params import WebhookEndpointUpdateParams

_MARK = "creditd_setup"  # the metadata key on objects that we create. Its value is the object's purpose
_ADOPTED = "adopted"


class Marked(Struct, frozen=True, kw_only=True):
    metadata: dict[str, str] | None = None


class Product(Marked, frozen=True):
    id: str
    name: str
    active: bool = True
    tax_code: str | None = None


class Recurring(Struct, frozen=True):
    interval: str
    interval_count: int = 1


class Price(Marked, frozen=True):
    id: str
    product: str
    currency: str
    active: bool = True
    unit_amount: int | None = None
    recurring: Recurring | None = None
    tax_behavior: str | None = None


class Portal(Marked, frozen=True):
    id: str


class Endpoint(Marked, frozen=True):
    url: str
    status: str
    enabled_events: list[str]
    api_version: str | None = None
    id: str = ""
    created: int = 0

    def lacks(self, event_types: Sequence[str]) -> list[str]:
        return [] if "*" in self.enabled_events else [each for each in event_types if each not in self.enabled_events]


class NewEndpoint(Struct, frozen=True):
    id: str
    secret: str


class Provisioning:
    def __init__(self, api: "V1Services", instance: str | None) -> None:
        self._api = api
        self._instance = instance

    def purpose_of(self, found: Marked) -> str | None:
        """What this instance made an object for, or None if someone else made it."""
        metadata = found.metadata or {}
        return metadata.get(_MARK) if metadata.get(INSTANCE_KEY) == self._instance else None

    def _mark(self, purpose: str) -> dict[str, str]:
        return {_MARK: purpose} | ({INSTANCE_KEY: self._instance} if self._instance else {})

    # Products and prices

    async def product(self, product_id: str) -> Product | None:
        try:
            return read_answer(
                await body_of("products.retrieve", self._api.products.retrieve_async(product_id)), Product
            )
        except StripeRefused as refusal:
            if refusal.http_status != 404:
                raise
            return None

    async def create_product(self, product_id: str, plan_id: str, name: str, tax_code: str) -> None:
        call = self._api.products.create_async(
            {"id": product_id, "name": name, "tax_code": tax_code, "metadata": self._mark(f"plans.{plan_id}"[:500])}
        )
        await body_of("products.create", call)

    async def update_product(self, product_id: str, name: str, tax_code: str) -> None:
        call = self._api.products.update_async(product_id, {"name": name, "tax_code": tax_code, "active": True})
        await body_of("products.update", call)

    async def prices(self, product_id: str) -> list[Price]:
        """Active prices, then archived ones, which Stripe lists only when asked."""
        return [price for active in (True, False) async for price in self._prices(product_id, active)]

    def _prices(self, product_id: str, active: bool) -> AsyncIterator[Price]:
        wanted = {"product": product_id, "active": active}
        return pages("prices.list", lambda page: self._api.prices.list_async(page | wanted), shapes.Page[Price])

    async def create_price(
        self, product_id: str, cycle: Cycle, cents: int, currency: str, tax_behavior: TaxBehavior
    ) -> str:
        call = self._api.prices.create_async(
            {
                "product": product_id,
                "currency": currency,
                "unit_amount": cents,
                "recurring": {"interval": "year" if cycle == "yearly" else "month"},
                "tax_behavior": tax_behavior,
                "lookup_key": f"{product_id}_{cycle}_{cents}_{currency}_{tax_behavior}",  # unique, so no duplicates
                "metadata": self._mark(cycle),
            }
        )
        return read_answer(await body_of("prices.create", call), shapes.Expanded).id

    async def restore_price(self, price_id: str) -> None:
        await body_of("prices.update", self._api.prices.update_async(price_id, {"active": True}))

    # The billing portal

    async def portals(self) -> list[Portal]:
        listed = pages(
            "portal.list",
            lambda page: self._api.billing_portal.configurations.list_async(page | {"active": True}),
            shapes.Page[Portal],
        )
        return [portal async for portal in listed]

    def portal_for(self, purpose: str, portals: Sequence[Portal]) -> str | None:
        return next((portal.id for portal in portals if self.purpose_of(portal) == purpose), None)

    async def create_portal(self, prices_by_product: Mapping[str, list[str]], purpose: str) -> str:
        """Prorations are invoiced at once, so that an upgrade's credits come at once."""
        call = self._api.billing_portal.configurations.create_async(
            {
                "features": {
                    "invoice_history": {"enabled": True},
                    "payment_method_update": {"enabled": True},
                    "subscription_cancel": {"enabled": True, "mode": "at_period_end"},
                    "subscription_update": {
                        "enabled": True,
                        "default_allowed_updates": ["price"],
                        "proration_behavior": "always_invoice",
                        "trial_update_behavior": "continue_trial",
                        "products": [{"product": key, "prices": ids} for key, ids in prices_by_product.items()],
                    }
                    if prices_by_product
                    else {"enabled": False},
                },
                "metadata": self._mark(purpose),
            }
        )
        return read_answer(await body_of("portal.configure", call), shapes.Expanded).id

    # The webhook endpoint

    async def endpoints(self) -> list[Endpoint]:
        listed = pages("webhook_endpoints.list", self._api.webhook_endpoints.list_async, shapes.Page[Endpoint])
        return [endpoint async for endpoint in listed]

    async def create_endpoint(self, url: str, event_types: Sequence[str], idempotency_key: str) -> NewEndpoint:
        """The idempotency key is kept in the metadata, because only a repeat of this call returns the secret again."""
        call = self._api.webhook_endpoints.create_async(
            {
                "url": url,
                "enabled_events": cast(Any, list(event_types)),
                "api_version": cast(Any, stripe.api_version),
                "description": "creditd",
                "metadata": self._mark(idempotency_key),
            },
            {"idempotency_key": idempotency_key},
        )
        return read_answer(await body_of("webhook_endpoints.create", call), NewEndpoint)

    async def update_endpoint(self, endpoint: Endpoint, url: str, more_types: Sequence[str]) -> None:
        params: WebhookEndpointUpdateParams = {
            "url": url,
            "enabled_events": cast(Any, [*endpoint.enabled_events, *more_types]),
            "disabled": False,
            "metadata": self._mark(self.purpose_of(endpoint) or _ADOPTED),
        }
        await body_of("webhook_endpoints.update", self._api.webhook_endpoints.update_async(endpoint.id, params))

    async def delete_endpoint(self, endpoint_id: str) -> None:
        await body_of("webhook_endpoints.delete", self._api.webhook_endpoints.delete_async(endpoint_id))
