"""`creditd doctor`: checks the set-up against Postgres, Redis and Stripe, and says how to fix each finding."""

from collections.abc import Mapping
from dataclasses import replace

from services.cli.doctor.finding import Finding
from services.cli.doctor.prices import check_prices
from services.cli.doctor.settings import check_settings
from services.cli.doctor.stores import check_postgres, check_redis, read_set_up
from services.cli.doctor.stripe_account import check_stripe
from services.cli.doctor.unattended import check_endpoint
from shared.config.settings import CoreSettings
from shared.subscriptions.prices import with_prices


async def examine(settings: CoreSettings, environment: Mapping[str, str]) -> list[Finding]:
    findings = [finding async for finding in check_settings(environment)]
    findings += check_prices(settings.catalog)
    known, endpoint = await read_set_up(settings)
    whole = with_prices(settings.catalog, known)
    # A price that we only remember may be in another currency, or gone from Stripe. It is never sold again.
    on_sale = {offer.price.stripe_price for offer in whole.offers()}
    named = with_prices(settings.catalog, [price for price in known if price.id in on_sale])
    for check in (
        check_postgres(replace(settings, catalog=whole)),
        check_redis(settings),
        check_stripe(replace(settings, catalog=named), endpoint),
        check_endpoint(settings),
    ):
        findings += [finding async for finding in check]
    return findings
