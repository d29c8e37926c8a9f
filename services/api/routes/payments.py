"""After the checkout: its status, the list of payments, and settling one without its webhook."""

from functools import partial
from typing import Annotated

from msgspec import Meta, Struct

from services.api.auth import Access
from services.api.error_codes import LIST, VERIFY, errors
from services.api.routing import Call, PageQuery, Routes, StripeId, UserQuery
from shared.core.errors import NotFound
from shared.flows.lists import payments_page
from shared.flows.payments.verify import verify_payment
from shared.flows.payments.waiting import long_poll
from shared.payments.model import Payment
from shared.views import Number, PaymentRecord, as_number

routes = Routes("Buying")

MAX_WAIT_S = 30


class WaitQuery(UserQuery, kw_only=True):
    wait: Annotated[
        float, Meta(ge=0, description="Seconds to wait while it is pending; more than 30 counts as 30.")
    ] = 0


class Payments(Struct, rename="camel"):
    payments: list[PaymentRecord]
    total: int
    page: int
    limit: int
    has_more: bool


class Verified(Struct, rename="camel"):
    success: bool
    credits: Number
    session_id: str


class Reconcile(Struct):
    session_id: StripeId


@routes.add(
    "GET", "/api/payments/session/{session_id}", Access.USER, errors=errors("session_not_found", "too_many_long_polls")
)
async def session_status(call: Call, session_id: StripeId, query: WaitQuery) -> PaymentRecord:
    """Read a checkout's status, or wait for it to settle. This never calls Stripe."""
    read = partial(_own_payment, call, session_id, query)
    if not query.wait:
        return PaymentRecord.of(await read())
    place = partial(call.api.waiting.place, "long_polls", call.caller.acting_for(query.user_id))
    return PaymentRecord.of(await long_poll(call.api.listener, session_id, read, min(query.wait, MAX_WAIT_S), place))


@routes.add("GET", "/api/payments/history", Access.USER, errors=LIST)
async def payment_history(call: Call, query: PageQuery) -> Payments:
    """List checkouts, newest first."""
    pool, account = call.runtime.pool, await call.account(query)
    payments, total = await payments_page(pool, call.api.pages, account, limit=query.limit, offset=query.offset)
    records = [PaymentRecord.of(payment) for payment in payments]
    return Payments(records, total, query.page, query.limit, query.offset + query.limit < total)


@routes.add(
    "GET", "/api/v1/credits/verify-session/{session_id}/api", Access.KEY, errors=VERIFY, name="verify_session_with_key"
)
@routes.add("GET", "/api/v1/credits/verify-session/{session_id}", Access.JWT, errors=VERIFY)
async def verify_session(call: Call, session_id: StripeId, query: UserQuery) -> Verified:
    """Make sure that a paid checkout has been granted, asking Stripe if its webhook has not come."""
    payment = await _settled(call, session_id, query)
    return Verified(success=True, credits=as_number(payment.credits), session_id=session_id)


@routes.add("POST", "/api/v1/credits/reconcile", Access.USER, status=204, errors=VERIFY)
async def reconcile(call: Call, query: UserQuery, body: Reconcile) -> None:
    """The same as verify-session, with no answer."""
    await _settled(call, body.session_id, query)


async def _own_payment(call: Call, session_id: str, query: UserQuery) -> Payment:
    if (payment := await call.api.payments.submit(session_id)) is None:
        raise NotFound("session_not_found", "No payment is known for this Checkout Session.")
    await call.api.guard.authorise_payment(call.caller, query.user_id, payment.account)
    return payment


async def _settled(call: Call, session_id: str, query: UserQuery) -> Payment:
    known, user_id = await call.api.payments.submit(session_id), call.caller.acting_for(query.user_id)
    asker = f"key:{call.caller.key_id}" if user_id is None else f"user:{user_id}"
    authorise = partial(call.api.guard.authorise_payment, call.caller, query.user_id)
    admit = partial(call.api.rate_limit.admit, known.account if known else asker)
    return await verify_payment(call.runtime, session_id, known, authorise, admit)
