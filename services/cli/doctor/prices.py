"""Checks of the catalog against what Stripe will charge."""

from collections.abc import Iterator

from services.cli.doctor.finding import Finding
from shared.catalog.model import Catalog
from shared.core.currencies import CURRENCIES, MINIMUM_CHARGES, format_money


def check_prices(catalog: Catalog) -> Iterator[Finding]:
    currency = catalog.currency
    if currency not in CURRENCIES:
        fix = "Set the catalog's currency to a code from https://docs.stripe.com/currencies."
        yield Finding("fail", f"Stripe does not charge in the currency {currency}.", fix)
    if (least := MINIMUM_CHARGES.get(currency)) is None:
        return
    under = f"is under Stripe's minimum charge of {format_money(least, currency)}"
    fix = f"Prices are in the currency's smallest unit. Make it {least} or more"
    prices = {f"packs.{pack_id}": pack.price for pack_id, pack in catalog.packs.items()}
    if catalog.credits:
        prices["credits"] = catalog.credits.price
    for key, price in prices.items():
        if 0 < price < least:
            fewest = -(-least // price)
            yield Finding("warn", f"{key}.price = {price} {under}.", f"{fix}, or sell at least {fewest} at a time.")
    for offer in catalog.offers():
        if 0 < offer.price.price < least:
            yield Finding("warn", f"{offer.key}.price = {offer.price.price} {under}.", f"{fix}.")
