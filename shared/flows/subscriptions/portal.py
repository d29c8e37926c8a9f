"""Opening Stripe's billing portal, on a configuration of our own."""

import hashlib
from collections import defaultdict

import structlog

from shared.catalog.model import Catalog
from shared.core.errors import NotFound
from shared.gateway.calls import StripeRefused
from shared.payments.customers import find_customer
from shared.postgres.pool import Pool
from shared.runtime import Runtime
from shared.subscriptions.model import ENDED, current
from shared.subscriptions.store import subscriptions_of

log = structlog.get_logger()

_FEATURES = "continue_trial"  # part of the digest: change it whenever `Provisioning.create_portal` changes its features


async def open_portal(runtime: Runtime, account: str, return_url: str) -> str:
    subscription = current(await subscriptions_of(runtime.pool, account))
    live_customer = subscription.customer if subscription and subscription.state.status not in ENDED else None
    customer = live_customer or await find_customer(runtime.pool, account) or (subscription and subscription.customer)
    if not customer:
        raise NotFound("no_customer", "This account has never been to a checkout, so it has no billing portal.")
    digest = portal_digest(runtime.catalog)
    if configuration := await find_portal(runtime.pool, digest) or await _made_before(runtime, digest):
        try:
            return await runtime.gateway.open_portal(customer, configuration, return_url)
        except StripeRefused as refusal:
            # The configuration was deactivated, its prices were archived, or the key is for another Stripe account.
            if refusal.http_status not in (400, 404) or refusal.param not in (None, "configuration"):
                raise
            log.warning("the billing portal's configuration is made anew", reason=refusal.detail)
    configuration = await configure_portal(runtime)
    return await runtime.gateway.open_portal(customer, configuration, return_url)


def portal_digest(catalog: Catalog) -> str:
    """Each set of prices has its own configuration, so that a process offers only the prices in its catalog."""
    return hashlib.sha256(" ".join([_FEATURES, *_prices_on_sale(catalog)]).encode()).hexdigest()


async def configure_portal(runtime: Runtime) -> str:
    catalog = runtime.catalog
    digest = portal_digest(catalog)
    configuration = await _configure(runtime, _prices_on_sale(catalog), digest)
    await remember_portal(runtime.pool, configuration, digest)
    return configuration


async def find_portal(pool: Pool, digest: str) -> str | None:
    found: str | None = await pool.fetchval(
        "SELECT portal_configuration FROM installation WHERE portal_digest = $1", digest
    )
    return found


async def remember_portal(pool: Pool, configuration: str, digest: str) -> None:
    await pool.execute("UPDATE installation SET portal_configuration = $1, portal_digest = $2", configuration, digest)


async def _made_before(runtime: Runtime, digest: str) -> str | None:
    """Look for the configuration in Stripe. We store only one, and during a deploy it may be the other catalog's."""
    provisioning = runtime.gateway.provisioning
    if found := provisioning.portal_for(digest, await provisioning.portals()):
        await remember_portal(runtime.pool, found, digest)
    return found


def _prices_on_sale(catalog: Catalog) -> list[str]:
    return sorted(filter(None, (offer.price.stripe_price for offer in catalog.offers())))


async def _configure(runtime: Runtime, prices: list[str], digest: str) -> str:
    by_product = defaultdict(list)
    for price in prices:
        by_product[(await runtime.gateway.price(price)).product].append(price)
    try:
        return await runtime.gateway.provisioning.create_portal(by_product, digest)
    except StripeRefused as refusal:
        if refusal.http_status != 400:
            raise
        # Stripe limits the plans that a portal offers. Customers must be able to cancel all the same.
        log.warning("the billing portal cannot offer plan changes", reason=refusal.detail)
        return await runtime.gateway.provisioning.create_portal({}, digest)
