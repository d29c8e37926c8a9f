"""Starting a subscription so that nobody is billed twice, and opening the billing portal."""

import hashlib
from collections import defaultdict

import structlog

from shared.catalog import Offer
from shared.errors import Conflict, NotFound
from shared.gateway.client import StripeRefused
from shared.gateway.facts import Checkout
from shared.leases import lease
from shared.payments.checkout import Order, record_checkout, sell
from shared.payments.customers import find_customer
from shared.payments.payment import Payment, PaymentItem
from shared.payments.store import subscription_checkouts
from shared.payments.verify import fetch_checkout, settle_checkout
from shared.runtime import Runtime
from shared.subscriptions.invoices import accounts_with_trial
from shared.subscriptions.state import ENDED, current, subscriptions_of

log = structlog.get_logger()


async def start_subscription(runtime: Runtime, order: Order, offer: Offer) -> Payment:
    account, plan = order.account, offer.plan
    async with lease(runtime.pool, f"subscribe:{account}"):
        checkouts = await subscription_checkouts(runtime.pool, account)
        await _refuse_second(runtime, account, checkouts)
        if pending := [payment for payment in checkouts if payment.status == "pending"]:
            for payment in pending:
                await _close(runtime, payment)
            await _refuse_second(runtime, account, await subscription_checkouts(runtime.pool, account))
        trial_days = 0 if await _had_trial(runtime, account) else plan.trial_days
        price = offer.price.stripe_price
        session = await sell(runtime, order, lambda sale: runtime.gateway.open_subscription(sale, price, trial_days))
        first_month = (plan.trial_credits, 0) if trial_days else (plan.monthly_credits, offer.price.price)
        return await record_checkout(runtime, order, session, "subscription", [PaymentItem(plan.name, 1, *first_month)])


async def _refuse_second(runtime: Runtime, account: str, checkouts: list[Payment]) -> None:
    """A checkout may name a subscription of which no event has told us yet. That has not ended either."""
    subscriptions = await subscriptions_of(runtime.pool, account)
    started = {s.id for s in subscriptions} | {payment.subscription for payment in checkouts if payment.subscription}
    if started - {s.id for s in subscriptions if s.state.status in ENDED}:
        raise Conflict("already_subscribed", "This account has a subscription: change or cancel it in the portal.")


async def _close(runtime: Runtime, payment: Payment) -> None:
    """Expire an open checkout. If it is too late for that, learn what became of it."""
    expired = Checkout(payment.session_id, payment.account, "subscription", "failed", 0, 0, "", 0)
    try:
        await runtime.gateway.expire_checkout(payment.session_id)
        checkout = expired
    except StripeRefused as error:
        if error.http_status not in (400, 404):
            raise
        checkout = expired if error.http_status == 404 else await fetch_checkout(runtime, payment.session_id)
    payment = await settle_checkout(runtime, checkout)
    if payment.status == "pending" and not payment.subscription:
        raise Conflict("already_subscribed", "An earlier checkout of this account is still being paid.")


async def _had_trial(runtime: Runtime, account: str) -> bool:
    subscriptions = await subscriptions_of(runtime.pool, account)
    return any(s.had_trial for s in subscriptions) or bool(await accounts_with_trial(runtime.pool, [account]))


async def open_portal(runtime: Runtime, account: str, return_url: str) -> str:
    subscription = current(await subscriptions_of(runtime.pool, account))
    live_customer = subscription.customer if subscription and subscription.state.status not in ENDED else None
    customer = live_customer or await find_customer(runtime.pool, account) or (subscription and subscription.customer)
    if not customer:
        raise NotFound("no_customer", "This account has never been to a checkout, so it has no billing portal.")
    return await runtime.gateway.open_portal(customer, await _portal_configuration(runtime), return_url)


async def _portal_configuration(runtime: Runtime) -> str:
    """Our own configuration, made anew whenever the prices on offer change."""
    prices = sorted(offer.price.stripe_price for offer in runtime.catalog.offers())
    digest = hashlib.sha256(" ".join(prices).encode()).hexdigest()
    stored = "SELECT portal_configuration FROM installation WHERE portal_digest = $1"
    configuration: str | None = await runtime.pool.fetchval(stored, digest)
    if configuration is None:
        by_product = defaultdict(list)
        for price in prices:
            by_product[(await runtime.gateway.price(price)).product].append(price)
        try:
            configuration = await runtime.gateway.configure_portal(by_product)
        except StripeRefused as refusal:
            if refusal.http_status != 400:
                raise
            # Stripe limits the plans that a portal offers. Customers must be able to cancel all the same.
            log.warning("the billing portal cannot offer plan changes", reason=refusal.detail)
            configuration = await runtime.gateway.configure_portal({})
        await runtime.pool.execute(
            "UPDATE installation SET portal_configuration = $1, portal_digest = $2", configuration, digest
        )
    return configuration
