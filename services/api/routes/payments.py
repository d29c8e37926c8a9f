"""After the checkout: its status, the list of payments, and settling one without its webhook."""

import time
from typing import Annotated

from msgspec import Meta, Struct

from services.api.auth import Access
from services.api.error_codes import LIST, VERIFY, errors
from services.api.routing import Call, PageQuery, Routes, StripeId, UserQuery
from shared.core.deadline import paused
from shared.core.errors import Invalid, NotFound
from shared.flows.payments.verify import fetch_payment, settle_payment
from shared.payments.model import Payment
from shared.payments.store import count_payments, list_payments
from shared.views import Number, PaymentRecord, as_number

routes = Routes("Buying")

MAX_WAIT_S = 30
_RECHECK_S = 10  # in case the news was lost with a process, or with Redis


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
    if not query.wait:
        return PaymentRecord.of(await _own_payment(call, session_id, query))
    deadline, listener = time.monotonic() + min(query.wait, MAX_WAIT_S), call.api.listener
    with listener.watch(session_id) as watch:  # from before the first read, so that no news falls between
        payment = await _own_payment(call, session_id, query)
        if payment.status == "pending":
            with call.api.waiting.place("long_polls", call.caller.acting_for(query.user_id), payment.account):
                while (
                    payment.status == "pending" and not listener.closing and (left_s := deadline - time.monotonic()) > 0
                ):
                    with paused():
                        await watch.wait(min(left_s, _RECHECK_S))
                    payment = await _own_payment(call, session_id, query)
    return PaymentRecord.of(payment)


@routes.add("GET", "/api/payments/history", Access.USER, errors=LIST)
async def payment_history(call: Call, query: PageQuery) -> Payments:
    """List checkouts, newest first."""
    account, pool = await call.account(query), call.runtime.pool
    async with call.api.pages.slot(account):
        total = await count_payments(pool, account)
    payments = []
    if query.offset < total:
        async with call.api.pages.slot(account, query.offset):
            payments = await list_payments(pool, account, limit=query.limit, offset=query.offset)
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
    guard, caller = call.api.guard, call.caller
    if payment := await call.api.payments.submit(session_id):
        await guard.authorise_payment(caller, query.user_id, payment.account)
    if payment is None or payment.status != "completed":
        asker = f"key:{caller.key_id}" if (user_id := caller.acting_for(query.user_id)) is None else f"user:{user_id}"
        await call.api.rate_limit.admit(payment.account if payment else asker)
        checkout = await fetch_payment(call.runtime, session_id)
        await guard.authorise_payment(caller, query.user_id, payment.account if payment else checkout.account)
        payment = await settle_payment(call.runtime, checkout)
    if payment.status != "completed":
        raise Invalid("session_not_paid", f"The checkout is not paid: it is {payment.status}.")
    return payment
