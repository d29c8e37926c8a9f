"""Buying credits: packs and checkouts."""

import re
from decimal import Decimal
from functools import partial
from typing import Annotated

from msgspec import Meta, Struct

from services.api import mistyped_fields
from services.api.auth import Access
from services.api.checkouts import CheckoutOptions, check_out
from services.api.error_codes import CHECKOUT, errors
from services.api.routing import AccountQuery, Call, Routes
from shared.core.errors import Invalid
from shared.flows.payments.checkout import Order, start_purchase
from shared.payments.model import Payment
from shared.payments.quotes import quote_credits, quote_packs
from shared.views import Number

routes = Routes("Buying")

Quantity = Annotated[int, Meta(ge=1, le=999_999)]


class PackQuantity(Struct, rename="camel"):
    pack_id: str
    quantity: Quantity = 1


class PackCheckout(CheckoutOptions, kw_only=True, rename="camel"):
    """Give `items`, or `packId` and perhaps its `quantity`, never both."""

    items: Annotated[list[PackQuantity], Meta(min_length=1, max_length=100)] | None = None
    pack_id: str | None = None
    quantity: Quantity | None = None


class CreditsCheckout(CheckoutOptions, kw_only=True):
    credits: Annotated[int | str, Meta(description="A whole number.", examples=["25"])]
    currency: str | None = None


class Pack(Struct, rename="camel", omit_defaults=True):
    """Prices are in cents."""

    pack_id: str
    name: str
    credits: int
    price: int
    price_per_credit: Number
    expires_days: int | None = None


class Packs(Struct):
    packs: list[Pack]
    currency: str


class PackSession(Struct, rename="camel"):
    session_id: str
    payment_id: int
    url: str | None
    item_count: int


class CreditsSession(Struct):
    session_id: str
    url: str | None


@routes.add("GET", "/api/payments/packs", Access.PUBLIC)
async def list_packs(call: Call) -> Packs:
    """List the packs on sale."""
    catalog = call.runtime.catalog
    packs = [
        Pack(
            pack_id, pack.name, pack.credits, pack.price, _price_per_credit(pack.price, pack.credits), pack.expires_days
        )
        for pack_id, pack in catalog.packs.items()
    ]
    return Packs(packs, catalog.currency)


_add_pack_checkout = partial(
    routes.add,
    "POST",
    access=Access.USER,
    idempotency_key="optional",
    mistyped=mistyped_fields.PACKS,
    errors=CHECKOUT | errors("unknown_pack", "order_too_large"),
)


@_add_pack_checkout("/api/v1/credits/checkout", name="checkout_packs")
@_add_pack_checkout("/api/payments/checkout")
async def buy_packs(call: Call, query: AccountQuery, body: PackCheckout) -> PackSession:
    """Open a checkout for packs. Send the buyer to its `url`."""
    if (body.items is None) == (body.pack_id is None) or (body.items and body.quantity):
        raise Invalid("invalid_body", "Give either `items` or `packId`.")
    items = body.items or [PackQuantity(body.pack_id or "", body.quantity or 1)]
    wanted = [(item.pack_id, item.quantity) for item in items]

    async def start(order: Order) -> Payment:
        return await start_purchase(call.runtime, order, quote_packs(call.runtime.catalog, wanted))

    payment = await check_out(call, query, body, "packs", start)
    return PackSession(payment.session_id, payment.number, payment.url, sum(item.quantity for item in payment.items))


@routes.add(
    "POST",
    "/api/v1/credits/checkout-session",
    Access.USER,
    idempotency_key="optional",
    mistyped=mistyped_fields.CREDITS,
    errors=CHECKOUT | errors("credits_not_sold", "invalid_amount", "invalid_currency", "order_too_large"),
)
async def buy_credits(call: Call, query: AccountQuery, body: CreditsCheckout) -> CreditsSession:
    """Open a checkout for any whole number of credits. Send the buyer to its `url`."""
    if not (whole := re.fullmatch(r"([0-9]{1,18})(\.0{1,6})?", str(body.credits))):
        raise Invalid("invalid_amount", "credits must be a whole number above zero")
    count, catalog = int(whole[1]), call.runtime.catalog

    async def start(order: Order) -> Payment:
        return await start_purchase(call.runtime, order, quote_credits(catalog, count, body.currency))

    payment = await check_out(call, query, body, "credits", start)
    return CreditsSession(payment.session_id, payment.url)


def _price_per_credit(price_cents: int, count: int) -> Decimal:
    return Decimal(f"{(Decimal(price_cents) / count).quantize(Decimal('1e-10')).normalize():f}")
