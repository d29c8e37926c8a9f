"""Plans whose Stripe prices the catalog does not name. `creditd setup` makes those, and we remember their ids."""

from collections.abc import Collection, Sequence

from msgspec import Struct
from msgspec.structs import replace

from shared.catalog.model import Catalog, Offer, PlanPrice
from shared.postgres.database import Reader, Write, write
from shared.subscriptions.model import ENDED


class KnownPrice(Struct, frozen=True):
    id: str
    plan: str
    cycle: str
    terms: str | None  # None: someone else made it, so it is never offered


def terms_of(cents: int | None, currency: str, tax_behavior: str | None) -> str:
    """All that Stripe lets nobody change in a price."""
    return f"{cents} {currency} {tax_behavior}"


def wanted_terms(catalog: Catalog, offer: Offer) -> str:
    return terms_of(offer.price.price, catalog.currency, catalog.checkout.tax_behavior)


def with_prices(catalog: Catalog, known: Sequence[KnownPrice]) -> Catalog:
    """The catalog as if it named these: the one on today's terms as `stripe_price`, and the others as retired."""
    unnamed = [price for price in known if price.id not in catalog.by_stripe_price]

    def completed(offer: Offer) -> PlanPrice:
        own = [price for price in known if (price.plan, price.cycle) == (offer.plan_id, offer.cycle)]
        fitting = (price.id for price in own if price.terms == wanted_terms(catalog, offer))
        current = offer.price.stripe_price or next(fitting, None)
        retired = [*offer.price.retired_stripe_prices, *(price.id for price in own if price in unnamed)]
        return PlanPrice(offer.price.price, current, tuple(each for each in retired if each != current))

    plans = dict(catalog.plans)
    for offer in catalog.offers():
        plans[offer.plan_id] = replace(plans[offer.plan_id], **{offer.cycle: completed(offer)})
    return replace(catalog, plans=plans)


def not_set_up(catalog: Catalog) -> str | None:
    """What to tell an operator, if a plan has no price to be sold at."""
    keys = [offer.key for offer in catalog.offers() if not offer.price.stripe_price]
    return f"No Stripe price has been made for {', '.join(keys)} as the catalog has it now." if keys else None


async def load_prices(reader: Reader) -> list[KnownPrice]:
    return [
        KnownPrice(*row) for row in await reader.fetch("SELECT id, plan, cycle, terms FROM plan_prices ORDER BY id")
    ]


async def subscribers_prices(reader: Reader) -> list[KnownPrice]:
    """Those that running subscriptions are on, which an earlier catalog may have named."""
    query = """SELECT DISTINCT state #>> '{items,0,price}', plan, cycle, NULL FROM subscriptions
               WHERE state ->> 'status' <> ALL($1::text[]) ORDER BY 1"""
    return [KnownPrice(*row) for row in await reader.fetch(query, list(ENDED))]


async def remember_prices(writer: Reader, prices: Collection[KnownPrice]) -> None:
    statement = """INSERT INTO plan_prices (id, plan, cycle, terms)
                   SELECT id, plan, cycle, terms FROM json_populate_recordset(NULL::plan_prices, $1)
                   ON CONFLICT (id) DO UPDATE SET terms = excluded.terms"""
    await write(writer, Write(statement, prices))
