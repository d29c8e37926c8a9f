"""Admin routes for accounts: grants and Stripe customers."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from services.api.auth import Access
from services.api.costs import ForAccount
from services.api.error_codes import errors
from services.api.routing import Amount, Call, Routes, Text
from shared.admin import actions
from shared.core.credits import parse_credits
from shared.ledger.commands import GrantCredits
from shared.ledger.model import Cause
from shared.views import Entry

routes = Routes("Admin")

CustomerId = Annotated[str, Meta(pattern=r"^cus_[A-Za-z0-9_-]+$", max_length=255)]


class NewGrant(ForAccount, kw_only=True):
    type: Literal["bonus", "adjustment"]
    amount: Amount
    description: Text
    expires_at: Annotated[datetime, Meta(tz=True, description="A date alone means its start, in UTC.")] | None = None


class Customer(Struct):
    id: str
    account: str


@routes.add(
    "POST",
    "/api/v1/admin/grants",
    Access.ADMIN,
    idempotency_key="required",
    errors=errors("invalid_amount", "invalid_expiry", "insufficient_credits"),
)
async def grant(call: Call, body: NewGrant) -> Entry:
    """Give a bonus or post an adjustment. An adjustment may be negative, as far as credits are available."""
    account, amount = body.account, parse_credits(body.amount, signed=True)
    actions.check_expiry(body.expires_at)
    attempt = call.attempt(account, "grant", (body.type, amount, body.description, body.expires_at))
    cause = Cause(body.description, key_id=call.caller.key_id)
    give = GrantCredits(account, attempt, body.type, amount, cause, body.expires_at)
    return Entry.of(await actions.grant(call.operator, call.runtime, give))


@routes.add("PUT", "/api/v1/admin/customers/{customer_id}", Access.ADMIN, errors=errors("customer_linked"))
async def link(call: Call, customer_id: CustomerId, body: ForAccount) -> Customer:
    """Link an existing Stripe customer to an account, for good. Events that waited for this then apply."""
    await actions.link_customer(call.operator, call.runtime, customer_id, body.account)
    return Customer(customer_id, body.account)
