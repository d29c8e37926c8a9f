"""What the routes that open a page of Stripe's have in common."""

from collections.abc import Awaitable, Callable
from typing import Annotated, Any

import msgspec
from msgspec import UNSET, Meta, Struct
from msgspec.structs import replace

from services.api.routing import AccountQuery, Call
from shared.core.errors import Invalid
from shared.core.text import MAX_EMAIL, as_email
from shared.flows.payments.checkout import Order, once
from shared.flows.payments.customers import Email
from shared.identity.accounts import OrgId
from shared.payments.model import Payment

ReturnUrl = Annotated[str, Meta(max_length=2000, description="Must be on an allowed origin.")]
GivenEmail = Annotated[  # of any type, as it is ignored unless a service sends it
    Any,
    Meta(
        description="The buyer's, from a service key. A user's comes from their token.",
        extra_json_schema={"type": "string", "format": "email"},
    ),
]


class CheckoutOptions(Struct, kw_only=True, rename="camel"):
    org_id: OrgId | None = None
    success_url: ReturnUrl | None = None
    cancel_url: ReturnUrl | None = None
    email: GivenEmail = UNSET


async def check_out(
    call: Call, query: AccountQuery, body: CheckoutOptions, goods: str, start: Callable[[Order], Awaitable[Payment]]
) -> Payment:
    """See to the account, the return URLs, the idempotency key and the rate limit."""
    settings = call.api.settings
    org_id = query.org_id if body.org_id is None else body.org_id
    account = await call.api.guard.account(call.caller, query.user_id, org_id)
    has_key = "idempotency-key" in call.request.headers
    request = msgspec.json.encode(replace(body, email=UNSET))  # without it, so that stored keys still match
    order = Order(
        account,
        return_url(call, "successUrl", body.success_url) or settings.success_url,
        return_url(call, "cancelUrl", body.cancel_url) or settings.cancel_url,
        settings.promotion_codes,
        call.attempt(account, f"checkout:{goods}", request) if has_key else None,
        email_of(call, account, body.email),
    )

    async def limited() -> Payment:
        await call.api.rate_limit.admit(account)
        return await start(order)

    return await once(call.runtime, order, limited)


def email_of(call: Call, account: str, given: object) -> Email | None:
    """A member's own address never replaces the one that their organisation is billed at."""
    if call.caller.role == "user":
        return Email(call.caller.email, replaces=account.startswith("user:")) if call.caller.email else None
    if given in (UNSET, None, ""):
        return None
    if address := as_email(given):
        return Email(address, replaces=True)
    raise Invalid("invalid_email", f"email must be one address of up to {MAX_EMAIL} characters, as in a@example.com")


def return_url(call: Call, name: str, url: str | None) -> str | None:
    if url is not None and not call.api.guard.allows(url, call.request):
        raise Invalid("url_not_allowed", f"{name} must be a plain URL on an origin in CREDITD_ALLOWED_ORIGINS.")
    return url
