"""Starting a subscription so that nobody is billed twice."""

from contextlib import AbstractAsyncContextManager

from shared.catalog.model import Cycle, Offer
from shared.core.errors import Conflict, Invalid, Unavailable
from shared.flows.payments.checkout import Order, record_checkout, sell
from shared.flows.payments.verify import expire_checkout
from shared.flows.subscriptions.unpaid import cancel_unpaid
from shared.payments.model import Payment, PaymentItem
from shared.payments.store import subscription_checkouts
from shared.postgres.leases import lease
from shared.runtime import Runtime
from shared.subscriptions.model import ENDED
from shared.subscriptions.store import accounts_with_trial, subscriptions_of


def subscription_lease(runtime: Runtime, account: str) -> AbstractAsyncContextManager[None]:
    return lease(runtime.pool, f"subscribe:{account}")


async def subscribe_to(runtime: Runtime, plan: str, cycle: Cycle, order: Order) -> Payment:
    if (offer := runtime.catalog.offer(plan, cycle)) is None:
        raise Invalid("unknown_plan", f"There is no {cycle} plan {plan!r}.")
    return await start_subscription(runtime, order, offer)


async def start_subscription(runtime: Runtime, order: Order, offer: Offer) -> Payment:
    account, plan = order.account, offer.plan
    if (price := offer.price.stripe_price) is None:
        raise Unavailable(
            "not_set_up", f"{offer.key} has no price in Stripe yet. An operator must run `creditd setup`."
        )
    async with subscription_lease(runtime, account):
        checkouts = await subscription_checkouts(runtime.pool, account)
        over = await cancel_unpaid(runtime, account, checkouts)
        await _refuse_second(runtime, account, checkouts, over)
        if pending := [payment for payment in checkouts if payment.status == "pending"]:
            for payment in pending:
                await _close(runtime, payment)
            await _refuse_second(runtime, account, await subscription_checkouts(runtime.pool, account), over)
        trial_days = 0 if await _had_trial(runtime, account) else plan.trial_days
        session = await sell(runtime, order, lambda sale: runtime.gateway.open_subscription(sale, price, trial_days))
        first_month = (plan.trial_credits, 0) if trial_days else (plan.monthly_credits, offer.price.price)
        return await record_checkout(runtime, order, session, "subscription", [PaymentItem(plan.name, 1, *first_month)])


async def _refuse_second(runtime: Runtime, account: str, checkouts: list[Payment], over: set[str]) -> None:
    """Refuse if a subscription has not ended. One that only a checkout names, with no event yet, counts too."""
    subscriptions = await subscriptions_of(runtime.pool, account)
    started = {s.id for s in subscriptions} | {payment.subscription for payment in checkouts if payment.subscription}
    if started - over - {s.id for s in subscriptions if s.state.status in ENDED}:
        raise Conflict("already_subscribed", "This account has a subscription: change or cancel it in the portal.")


async def _close(runtime: Runtime, payment: Payment) -> None:
    payment = await expire_checkout(runtime, payment)
    if payment.status == "pending" and not payment.subscription:
        raise Conflict("already_subscribed", "An earlier checkout of this account is still being paid.")


async def _had_trial(runtime: Runtime, account: str) -> bool:
    subscriptions = await subscriptions_of(runtime.pool, account)
    return any(s.had_trial for s in subscriptions) or bool(await accounts_with_trial(runtime.pool, [account]))
