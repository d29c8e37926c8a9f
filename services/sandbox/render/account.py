"""What an account sets up: products, prices, portal configurations and webhook endpoints."""

import stripe
from msgspec.structs import asdict

from services.sandbox import model
from services.sandbox.model import Json, State
from services.sandbox.model.account import PRICES_CREATED
from services.sandbox.render.fields import fill, pick

_UNCHANGED = State()  # in which each price is as it was first listed


def render_product(product: model.Product) -> Json:
    return fill(stripe.Product, asdict(product) | {"images": [], "marketing_features": [], "type": "service"})


def render_price(price: model.Price, state: State = _UNCHANGED) -> Json:
    listing = state.listing(price)
    return fill(
        stripe.Price,
        _price_basics(listing)
        | {
            "lookup_key": listing.lookup_key,
            "recurring": _recurrence(price) if price.interval else None,
            "tax_behavior": listing.price.tax_behavior,
            "type": "recurring" if price.interval else "one_time",
            "unit_amount": price.amount_cents,
            "unit_amount_decimal": str(price.amount_cents),
        },
    )


def render_plan(price: model.Price, state: State = _UNCHANGED) -> Json:
    amounts = {"amount": price.amount_cents, "amount_decimal": str(price.amount_cents)}
    return fill(stripe.Plan, _price_basics(state.listing(price)) | _recurrence(price) | amounts)


def render_webhook_endpoint(endpoint: Json, number: int) -> Json:
    defaults = {"id": f"we_{number:024}", "created": PRICES_CREATED, "metadata": {}, "status": "enabled"}
    return fill(stripe.WebhookEndpoint, defaults | endpoint)


def webhook_endpoint_fields(endpoint: model.WebhookEndpoint) -> Json:
    shown = pick(asdict(endpoint), "api_version", "description", "enabled_events", "metadata", "url")
    return shown | {"status": "disabled" if endpoint.disabled else "enabled"}


def portal_configuration_fields(configuration: model.PortalConfiguration) -> Json:
    defaults: dict[str, Json] = {
        "customer_update": {"allowed_updates": []},
        "invoice_history": {},
        "payment_method_update": {},
        "subscription_cancel": {
            "cancellation_reason": {"enabled": False, "options": []},
            "mode": "at_period_end",
            "proration_behavior": "none",
        },
        "subscription_pause": {"duration": {"interval_options": [], "type": "indefinite"}},
        "subscription_update": {
            "billing_cycle_anchor": "unchanged",
            "default_allowed_updates": [],
            "proration_behavior": "none",
            "schedule_at_period_end": {"conditions": []},
            "trial_update_behavior": "end_trial",
        },
    }
    given = configuration.params["features"]
    return {
        "active": configuration.active,
        "business_profile": {},
        "features": {name: {"enabled": False} | each | given.get(name, {}) for name, each in defaults.items()},
        "is_default": False,
        "login_page": {"enabled": False},
        "metadata": {},
        "updated": configuration.created,
    } | pick(configuration.params, "business_profile", "default_return_url", "metadata", "name")


def portal_session_fields(session: model.PortalSession, base_url: str) -> Json:
    shown = pick(asdict(session), "configuration", "customer", "return_url")
    return shown | {"url": f"{base_url}/portal/{session.id}"}


def _price_basics(listing: model.Listing) -> Json:
    price = listing.price
    return {
        "id": price.id,
        "active": listing.active,
        "billing_scheme": "per_unit",
        "created": listing.created,
        "currency": price.currency,
        "metadata": listing.metadata,
        "nickname": listing.nickname,
        "product": price.product,
    }


def _recurrence(price: model.Price) -> Json:
    return {"interval": price.interval, "interval_count": price.interval_count, "usage_type": "licensed"}
