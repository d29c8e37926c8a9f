"""Pricing an order from the catalog. A checkout keeps its quote, whatever the catalog says later."""

from collections import Counter
from collections.abc import Sequence

from shared.catalog.model import MAX_CHARGE_CENTS, Catalog
from shared.core.credits import MAX_CREDITS, ONE
from shared.core.errors import Invalid
from shared.gateway.facts import MAX_EXPIRIES
from shared.payments.model import PaymentItem


def quote_packs(catalog: Catalog, wanted: Sequence[tuple[str, int]]) -> list[PaymentItem]:
    items = []
    for pack_id, quantity in wanted:
        if (pack := catalog.packs.get(pack_id)) is None:
            raise Invalid(
                "unknown_pack", f"There is no pack {pack_id!r}. On sale: {', '.join(catalog.packs) or 'none'}."
            )
        items.append(PaymentItem(pack.name, quantity, pack.credits, pack.price, pack_id, pack.expires_days))
    return _within_limits(items)


def quote_credits(catalog: Catalog, count: int, currency: str | None) -> list[PaymentItem]:
    if catalog.credits is None:
        raise Invalid("credits_not_sold", "Credits are sold only in packs here.")
    if currency is not None and currency.lower() != catalog.currency:
        raise Invalid("invalid_currency", f"currency must be {catalog.currency.upper()}")
    if not 1 <= count <= catalog.credits.max_per_checkout:
        raise Invalid("invalid_amount", f"credits must be a whole number from 1 to {catalog.credits.max_per_checkout}")
    return _within_limits([PaymentItem("Credits", count, 1, catalog.credits.price, None, catalog.credits.expires_days)])


def total_credits(items: Sequence[PaymentItem]) -> int:
    return sum(item.credits * item.quantity for item in items)


def total_cents(items: Sequence[PaymentItem]) -> int:
    return sum(item.price_cents * item.quantity for item in items)


def expiring_credits(items: Sequence[PaymentItem]) -> dict[int, int]:
    """The credits that expire, in millionths, keyed by their lifetime in days."""
    expiring: Counter[int] = Counter()
    for item in items:
        if item.expires_days:
            expiring[item.expires_days] += item.credits * item.quantity * ONE
    return dict(expiring)


def _within_limits(items: list[PaymentItem]) -> list[PaymentItem]:
    if total_credits(items) > MAX_CREDITS or total_cents(items) > MAX_CHARGE_CENTS:
        raise Invalid(
            "order_too_large", f"One checkout takes at most {MAX_CREDITS} credits and {MAX_CHARGE_CENTS} cents."
        )
    if len(expiring_credits(items)) > MAX_EXPIRIES:
        raise Invalid("order_too_large", f"One checkout takes packs of at most {MAX_EXPIRIES} different expiries.")
    return items
