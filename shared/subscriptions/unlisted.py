"""Subscriptions to prices that the catalog no longer names. Their renewals would bring no credits."""

from shared.catalog.model import Catalog
from shared.postgres.database import Reader
from shared.subscriptions.model import ENDED

UNLISTED_FIX = (
    "Put each back in the catalog: as a plan's `stripe_price`, or among its `retired_stripe_prices`. "
    "If `creditd setup` made it, its plan's old id does as well."
)


async def unlisted_prices(reader: Reader, catalog: Catalog) -> dict[str, int]:
    """How many subscriptions that have not ended are on each such price."""
    rows = await reader.fetch(
        """SELECT state #>> '{items,0,price}' AS price, count(*) FROM subscriptions
           WHERE state ->> 'status' <> ALL($1::text[]) AND state #>> '{items,0,price}' <> ALL($2::text[])
           GROUP BY price ORDER BY price""",
        list(ENDED),
        list(catalog.by_stripe_price),
    )
    return {row["price"]: row["count"] for row in rows}


def describe_unlisted(prices: dict[str, int]) -> str:
    listed = ", ".join(f"{price} ({count} subscriber{'s' * (count != 1)})" for price, count in prices.items())
    return f"The catalog lacks prices that have subscribers, whose renewals will bring no credits: {listed}."
