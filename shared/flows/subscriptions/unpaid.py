"""Subscriptions that were never paid for. Left alone, one would keep its account from subscribing again."""

from collections.abc import Sequence

from shared.flows.payments.verify import settle_answer
from shared.gateway.calls import StripeRefused
from shared.payments.model import Payment
from shared.payments.store import failed_subscriptions
from shared.runtime import Runtime
from shared.subscriptions.model import ENDED
from shared.subscriptions.store import subscriptions_of


async def cancel_unpaid(runtime: Runtime, account: str, checkouts: Sequence[Payment]) -> set[str]:
    """Cancel subscriptions that are `incomplete` or whose first payment failed. Returns those that have ended."""
    known = {each.id: each for each in await subscriptions_of(runtime.pool, account)}
    being_paid = {payment.subscription for payment in checkouts if payment.status == "pending"}
    failed = {key for key, each in known.items() if each.never_paid and each.state.status not in ENDED}
    failed |= await failed_subscriptions(runtime.pool, account)
    incomplete = {key for key, each in known.items() if each.state.status == "incomplete"}
    suspects = sorted(failed | (incomplete - being_paid))
    return {key for key in suspects if await _end(runtime, key, has_failed=key in failed, being_paid=key in being_paid)}


async def _end(runtime: Runtime, subscription: str, *, has_failed: bool, being_paid: bool) -> bool:
    """Check with Stripe first: it may have been paid since the last event, or a debit may follow a declined card."""
    gateway = runtime.gateway
    try:
        standing = await gateway.standing(subscription)
    except StripeRefused as error:
        if error.http_status == 404:  # test data can be deleted
            return True
        raise
    if standing.status in ENDED:
        ended = await gateway.subscription(subscription, None)
    elif being_paid and standing.latest_invoice == "open":
        return False
    elif standing.status == "incomplete" or (has_failed and standing.latest_invoice != "paid"):
        ended = await gateway.cancel_subscription(subscription)
    else:
        return False
    await settle_answer(runtime, ended)
    return True
