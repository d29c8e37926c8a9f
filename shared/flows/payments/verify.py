"""Settling a checkout by asking Stripe, for when its webhook is late or lost."""

from collections.abc import Awaitable, Callable

import structlog

from shared.core.errors import Invalid, NotFound, Problem, Unavailable
from shared.events.refetch import refetch
from shared.events.settle import settle_now
from shared.gateway.calls import StripeRefused
from shared.gateway.facts import Checkout, Fact, FactBatch, PaymentFact
from shared.gateway.refusals import NotOurs, Undecodable
from shared.payments.model import Payment
from shared.payments.store import claim_pending, load_payments
from shared.runtime import Runtime

log = structlog.get_logger()

_CHECKS_AT_ONCE = 5


async def fetch_payment(runtime: Runtime, session_id: str, *, with_intent: bool = False) -> PaymentFact:
    try:
        return await runtime.gateway.payment(session_id, runtime.clock.unix(), with_intent=with_intent)
    except StripeRefused as error:
        if error.http_status == 404:
            raise NotFound("session_not_found", "Stripe knows no such Checkout Session.") from None
        raise
    except (NotOurs, Undecodable) as error:
        raise Invalid("invalid_metadata", f"The session cannot be settled: {error}.") from None


async def settle_payment(runtime: Runtime, fact: PaymentFact) -> Payment:
    """Settle a payment just as its webhook would, together with any subscription and first invoice."""
    try:
        fact_batch = await refetch(runtime.gateway, FactBatch((fact,)))
    except (NotOurs, Undecodable) as error:
        raise Invalid("invalid_metadata", f"The session cannot be settled: {error}.") from None
    outcome = await settle_now(runtime, fact_batch)
    if outcome.status == "dead":
        raise Unavailable("cannot_settle", f"The payment needs an operator: {outcome.reason}.", retry_after_s=60)
    return (await load_payments(runtime.pool, [fact.id]))[fact.id]


async def verify_payment(
    runtime: Runtime,
    session_id: str,
    known: Payment | None,
    authorise: Callable[[str], Awaitable[object]],
    admit: Callable[[], Awaitable[object]],
) -> Payment:
    """Return the payment once its credits are granted. Unless `known` is completed, call `admit` and then Stripe.

    `authorise` receives the payment's account. If no event has arrived yet, only Stripe knows which account that is.
    """
    if payment := known:
        await authorise(payment.account)
    if payment is None or payment.status != "completed":
        await admit()
        fact = await fetch_payment(runtime, session_id)
        await authorise((payment or fact).account)
        payment = await settle_payment(runtime, fact)
    if payment.status != "completed":
        raise Invalid("session_not_paid", f"The checkout is not paid: it is {payment.status}.")
    return payment


async def settle_answer(runtime: Runtime, fact: Fact) -> None:
    """Settle an object that Stripe returned from one of our calls, such as a subscription that we cancelled."""
    await settle_now(runtime, FactBatch((fact,), asked=True))


async def expire_checkout(runtime: Runtime, payment: Payment) -> Payment:
    """Expire an open checkout. If it has already ended, fetch and settle its real status."""
    checkout: PaymentFact = Checkout(payment.session_id, payment.account, payment.mode, "failed", 0, 0, "", 0)
    try:
        await runtime.gateway.expire_checkout(payment.session_id)
    except StripeRefused as error:
        if error.http_status not in (400, 404):
            raise
        if error.http_status == 400:
            checkout = await fetch_payment(runtime, payment.session_id)
    return await settle_payment(runtime, checkout)


async def check_pending(runtime: Runtime) -> bool:
    """Ask Stripe about some checkouts that have been pending for a while. True if there may be more."""
    session_ids = await claim_pending(runtime.pool, runtime.clock.now(), _CHECKS_AT_ONCE)
    for session_id in session_ids:
        try:
            checkout = await fetch_payment(runtime, session_id, with_intent=True)
            if checkout.status != "pending":
                await settle_payment(runtime, checkout)
        except Problem as problem:
            log.warning("pending checkout not checked", session_id=session_id, reason=problem.detail)
    return len(session_ids) == _CHECKS_AT_ONCE
