"""A product for each plan, a price for each of its cycles, and a billing portal that offers them."""

import hashlib
import re
from collections.abc import Sequence
from functools import partial

from msgspec.structs import replace

from shared.catalog.model import Catalog, Offer
from shared.core.currencies import format_money
from shared.core.errors import ConfigError
from shared.flows.subscriptions.portal import configure_portal, find_portal, portal_digest, remember_portal
from shared.gateway.provisioning import Price
from shared.runtime import Runtime
from shared.setup.step import Step
from shared.subscriptions import prices
from shared.subscriptions.prices import KnownPrice

_Made = dict[KnownPrice, Price]  # the prices of ours that Stripe has


async def plan_steps(runtime: Runtime) -> list[Step]:
    """Old prices are never archived: processes with the old catalog sell them until they are replaced."""
    catalog, steps, made = runtime.settings.catalog, list[Step](), _Made()
    offers = [offer for offer in catalog.offers() if offer.price.stripe_price is None]
    for plan_id in dict.fromkeys(offer.plan_id for offer in offers):
        steps += await _product_steps(runtime, plan_id, made)
        steps += [step for offer in offers if offer.plan_id == plan_id for step in _price_steps(runtime, offer, made)]
    stored, paid = await prices.load_prices(runtime.pool), await prices.subscribers_prices(runtime.pool)
    news = _to_remember(offers, stored, paid, made)
    if news:
        says = f"Record how Stripe now has the prices {', '.join(price.id for price in news)}"
        steps.insert(0, Step(says, partial(prices.remember_prices, runtime.pool, news)))
    known = {price.id: price for price in (*stored, *news)}
    catalog = prices.with_prices(catalog, [known[key] for key in sorted(known)])
    return [*_stranded(catalog, paid), *steps, *await _portal_steps(runtime, catalog)]


def _stranded(catalog: Catalog, paid: Sequence[KnownPrice]) -> list[Step]:
    return [
        Step(
            f"Subscribers of plans.{price.plan}.{price.cycle} would get no credits. Put it back under that id, "
            f"or list {price.id} in a plan's retired_stripe_prices"
        )
        for price in paid
        if price.id not in catalog.by_stripe_price
    ]


def _product_id(runtime: Runtime, plan_id: str) -> str:
    """The same on every run, so that Stripe itself refuses a duplicate."""
    digest = hashlib.sha256(f"{runtime.settings.instance or ''}\n{plan_id}".encode()).hexdigest()
    return f"creditd_{re.sub('[^A-Za-z0-9]', '_', plan_id)[:40]}_{digest[:10]}"


async def _product_steps(runtime: Runtime, plan_id: str, made: _Made) -> list[Step]:
    """It also adds the product's prices to `made`."""
    provisioning, product_id = runtime.gateway.provisioning, _product_id(runtime, plan_id)
    name, tax_code = runtime.catalog.plans[plan_id].name, runtime.catalog.checkout.tax_code
    if (product := await provisioning.product(product_id)) is None:
        create = partial(provisioning.create_product, product_id, plan_id, name, tax_code)
        return [Step(f"Create the product {name} for plans.{plan_id}", create)]
    if provisioning.purpose_of(product) is None:
        raise ConfigError(
            f"The product {product_id} lacks creditd's metadata. Name the prices of plans.{plan_id} in the catalog."
        )
    for price in await provisioning.prices(product_id):
        if cycle := provisioning.purpose_of(price):
            terms = prices.terms_of(price.unit_amount, price.currency, price.tax_behavior)
            made[KnownPrice(price.id, plan_id, cycle, terms)] = price
    if (product.name, product.tax_code, product.active) == (name, tax_code, True):
        return []
    says = f"Have the product of plans.{plan_id} on sale as {name}, with the tax code {tax_code}"
    return [Step(says, partial(provisioning.update_product, product_id, name, tax_code))]


def _price_steps(runtime: Runtime, offer: Offer, made: _Made) -> list[Step]:
    catalog, provisioning = runtime.catalog, runtime.gateway.provisioning
    terms = prices.wanted_terms(catalog, offer)
    earlier = {
        known: price for known, price in made.items() if (known.plan, known.cycle) == (offer.plan_id, offer.cycle)
    }
    if fitting := [price for known, price in earlier.items() if known.terms == terms]:
        archived = (price.id for price in fitting if not price.active)
        return [
            Step(f"Put {key} ({offer.key}) on sale again", partial(provisioning.restore_price, key)) for key in archived
        ]

    async def create() -> None:
        charge = offer.price.price, catalog.currency, catalog.checkout.tax_behavior
        price_id = await provisioning.create_price(_product_id(runtime, offer.plan_id), offer.cycle, *charge)
        await prices.remember_prices(runtime.pool, [KnownPrice(price_id, offer.plan_id, offer.cycle, terms)])

    says = f"Create a price of {format_money(offer.price.price, catalog.currency)} for {offer.key}"
    says += ". Subscribers keep the one they have" * bool(earlier)
    if any(price.tax_behavior != catalog.checkout.tax_behavior for price in earlier.values()):
        says += ", and the portal lets none change to a price of another tax_behavior"
    return [Step(says, create)]


def _to_remember(
    offers: Sequence[Offer], stored: Sequence[KnownPrice], paid: Sequence[KnownPrice], made: _Made
) -> list[KnownPrice]:
    """Ours that the database lacks, those that subscribers pay, and as retired any that Stripe no longer has."""
    ours = {(offer.plan_id, offer.cycle) for offer in offers}
    truth = {price.id: replace(price, terms=None) for price in (*paid, *stored) if (price.plan, price.cycle) in ours}
    truth |= {price.id: price for price in made}
    return [price for price in truth.values() if price not in stored]


async def _portal_steps(runtime: Runtime, catalog: Catalog) -> list[Step]:
    async def create() -> None:
        await runtime.read_prices()
        await configure_portal(runtime)

    if not prices.not_set_up(catalog):
        provisioning, digest = runtime.gateway.provisioning, portal_digest(catalog)
        stored, portals = await find_portal(runtime.pool, digest), await provisioning.portals()
        if any(portal.id == stored for portal in portals):
            return []
        if found := provisioning.portal_for(digest, portals):
            record = partial(remember_portal, runtime.pool, found, digest)
            return [Step(f"Record the billing portal's configuration, {found}", record)]
    return [Step("Create a configuration of the billing portal that offers today's prices", create)]
