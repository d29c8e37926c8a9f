"""Filling an SDK type's fields, and the pieces that many objects share."""

from functools import cache
from typing import Any

from services.sandbox.model import AnyRecord, Json

# The SDK types these, but Stripe sends them only on request, only for a deleted object, or no longer.
NOT_SENT = frozenset(
    {"cash_balance", "invoice_credit_balance", "sources", "subscriptions", "tax"}
    | {"confirmation_secret", "currency_conversion", "currency_options", "deleted", "line_items"}
    | {"payments", "refunds", "secret", "tiers"}
)
CARD = {"brand": "visa", "country": "US", "exp_month": 12, "exp_year": 2099, "last4": "4242"}
ADDRESS = {"country": "US", "postal_code": "94000"}


def fill(resource: Any, values: Json) -> Json:
    """`values` over every field of an SDK type, at every depth, sharing no dict with the records."""
    filled = _blank(resource) | values
    for name, value in values.items():
        if isinstance(value, dict):
            inner = resource._inner_class_types.get(name)
            # Details keyed by a payment method or destination hold only the one in use, not a null for each.
            keyed = name.startswith("payment_method_") or name == "destination_details"
            filled[name] = fill(inner, value) if inner and not keyed else dict(value)
    return filled


def render_object(resource: Any, record: AnyRecord, values: Json) -> Json:
    values["id"] = record.id
    if "created" in _blank(resource):
        values["created"] = record.created
    return fill(resource, values)


def render_list(data: list[Json], url: str, total_count: int) -> Json:
    """A list as it is embedded in another object."""
    has_more = total_count > len(data)
    return {"object": "list", "data": data, "has_more": has_more, "total_count": total_count, "url": url}


def pick(params: Json, *names: str) -> Json:
    return {name: params[name] for name in names if name in params}


@cache
def _blank(resource: Any) -> Json:
    names = [name for name in resource.__annotations__ if name not in NOT_SENT and name[0].islower()]
    blank: Json = dict.fromkeys(sorted(names, key=lambda name: (name != "id", name != "object", name)))
    if "object" in blank:
        blank["object"] = resource.OBJECT_NAME
    if "livemode" in blank:
        blank["livemode"] = False
    return blank
