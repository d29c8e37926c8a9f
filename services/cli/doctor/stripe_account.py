"""Checks of the Stripe account: the key, the prices, the webhook endpoint, and that it can sell."""

from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial

from services.cli.doctor.finding import Finding, compare_clock
from services.receiver.webhook import WEBHOOK_PATH
from shared.catalog.model import Catalog, Offer
from shared.config.settings import CoreSettings
from shared.core.currencies import MINIMUM_CHARGES
from shared.core.errors import Problem, StripeFailed
from shared.gateway.calls import StripeRefused
from shared.gateway.client import Gateway, OpenedSession
from shared.gateway.event_types import EVENT_TYPES, OPTIONAL_EVENT_TYPES
from shared.gateway.provisioning import Price, Recurring
from shared.gateway.sessions import Goods, Sale

_NOWHERE = "https://example.com/"  # nobody ever sees the session that would return there
_SAFE_CHARGE_CENTS = 100_000  # a single credit may cost less than Stripe's smallest charge


async def check_stripe(settings: CoreSettings, endpoint: str | None = None) -> AsyncIterator[Finding]:
    gateway = Gateway(settings)
    try:
        now = await gateway.time()
        yield Finding("ok", "Stripe takes the key.")
        if now:
            yield compare_clock("Stripe", now)
        for offer in settings.catalog.offers():
            for price_id in offer.stripe_prices:
                yield await _price(gateway, offer, price_id, settings.catalog)
        yield await _endpoint(gateway, endpoint)
        async for finding in _selling(gateway, settings.catalog):
            yield finding
    except StripeFailed as error:
        yield Finding("fail", error.detail, "Check STRIPE_SECRET_KEY, its permissions, and the network.")
    finally:
        await gateway.close()


async def _price(gateway: Gateway, offer: Offer, price_id: str, catalog: Catalog) -> Finding:
    name = f"{price_id} ({offer.key})"
    try:
        price = await gateway.price(price_id)
    except StripeRefused as error:
        if error.http_status != 404:
            raise
        fix = "Copy its id from the Dashboard, in the key's mode, or leave it to `creditd setup`."
        return Finding("fail", f"Stripe has no price {name}.", fix)
    if differences := _differences(price, offer, catalog):
        fix = "Correct the catalog, or use another price. For one that creditd made, run `creditd setup`."
        return Finding("fail", f"The price {name} {', and '.join(differences)}.", fix)
    return Finding("ok", f"The price {name} matches Stripe's.")


def _differences(price: Price, offer: Offer, catalog: Catalog) -> list[str]:
    differences, currency, terms = [], catalog.currency, catalog.checkout
    interval = "year" if offer.cycle == "yearly" else "month"
    if price.recurring not in (Recurring(interval), Recurring("month", 12 if interval == "year" else 1)):
        every = f"{price.recurring.interval_count} {price.recurring.interval}" if price.recurring else "none"
        differences.append(f"has the interval {every} in Stripe and 1 {interval} in the catalog")
    if price.currency != currency:
        differences.append(f"has the currency {price.currency} in Stripe and {currency} in the catalog")
    if price.id == offer.price.stripe_price:  # a retired price may cost anything, and be archived
        if price.unit_amount != offer.price.price:
            differences.append(f"has the amount {price.unit_amount} in Stripe and {offer.price.price} in the catalog")
        if not price.active:
            differences.append("is archived")
        if terms.tax != "off" and price.tax_behavior not in (None, "unspecified", terms.tax_behavior):
            differences.append(f"is {price.tax_behavior} of tax in Stripe and {terms.tax_behavior} in the catalog")
    return differences


async def _selling(gateway: Gateway, catalog: Catalog) -> AsyncIterator[Finding]:
    """Opens each kind of Checkout Session as a buyer's would be opened, and expires it at once."""
    sale = Sale(account=None, customer=None, success_url=_NOWHERE, cancel_url=_NOWHERE, promotion_codes=False)
    ways: dict[str, Callable[[], Awaitable[OpenedSession]]] = {}
    goods = [Goods(pack.name, pack.price, 1) for pack in catalog.packs.values()]
    if catalog.credits:
        count = min(catalog.credits.max_per_checkout, max(1, _SAFE_CHARGE_CENTS // catalog.credits.price))
        goods.append(Goods("Credits", catalog.credits.price, count))
    if goods:
        least = MINIMUM_CHARGES.get(catalog.currency, 0)  # a price under it has its own warning
        sold = next((each for each in goods if each.price_cents * each.quantity >= least), goods[0])
        ways["credits"] = partial(gateway.open_purchase, sale, [sold], catalog.currency, 0)
    for offer in catalog.offers():
        if price := offer.price.stripe_price:
            ways.setdefault("a plan", partial(gateway.open_subscription, sale, price, offer.plan.trial_days))
    if catalog.top_up:
        ways["top-ups"] = partial(gateway.open_card, sale, catalog.currency, "Nobody sees this.")
    for what, open_session in ways.items():
        try:
            await gateway.expire_checkout((await open_session()).id)
            yield Finding("ok", f"The key can sell {what}: a Checkout Session was opened and expired.")
        except Problem as problem:
            fix = "Let the key write Checkout Sessions, and put right what Stripe's message names."
            yield Finding("fail", f"The key cannot sell {what}. {problem.detail}", fix)


async def _endpoint(gateway: Gateway, recorded: str | None) -> Finding:
    fix = f"Run `creditd setup`, or in the Dashboard have an endpoint at {WEBHOOK_PATH} send these snapshot events: "
    try:
        ours = [e for e in await gateway.provisioning.endpoints() if e.status == "enabled" and WEBHOOK_PATH in e.url]
    except StripeRefused as error:
        return Finding("warn", f"Webhook endpoints cannot be listed. {error.detail}", "Let the key read them.")
    if not ours:
        message = f"No enabled webhook endpoint has a URL with {WEBHOOK_PATH} (`stripe listen` does not show here)."
        return Finding("warn", message, fix + ", ".join(EVENT_TYPES))
    ours = [each for each in ours if each.id == recorded] or ours  # the others may be other installations'
    if missing := [name for name in EVENT_TYPES if all(endpoint.lacks([name]) for endpoint in ours)]:
        fix += ", ".join(missing)
        if OPTIONAL_EVENT_TYPES.issuperset(missing):
            return Finding("warn", "The webhook endpoint leaves out event types that only catch-up will bring.", fix)
        return Finding("fail", "The webhook endpoint leaves out event types that creditd needs.", fix)
    return Finding("ok", "The webhook endpoint sends every event type that creditd needs.")
