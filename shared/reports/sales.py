"""What was sold and refunded, from the payments, invoices and reversals as they are known now."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date
from fractions import Fraction
from typing import NamedTuple

from msgspec import Struct

from shared.core.clock import from_unix
from shared.payments.reversals import Counted, before_tax, load_counted
from shared.reports.snapshot import Snapshot

# Every sale. A subscription's checkout is none: its invoice is. One customer's invoices can pay for each other.
SALES = """
SELECT session_id AS id, session_id AS payer, currency, (completed_at AT TIME ZONE 'UTC')::date AS day,
    total_cents - coalesce(tax_cents, 0) AS sold, total_cents - coalesce(tax_cents, 0) AS cents, credits,
    0 AS unreleased, 0 AS withdrawn, total_cents, coalesce(tax_cents, 0) AS tax_cents, total_cents AS due_cents,
    NULL::bigint AS reversed
FROM payments WHERE mode = 'payment' AND status = 'completed'
UNION ALL
SELECT id, coalesce(customer, subscription), currency, (paid_at AT TIME ZONE 'UTC')::date,
    coalesce((worth ->> 'sold')::bigint, CASE WHEN part_of IS NULL THEN total_cents ELSE 0 END),
    (worth ->> 'cents')::bigint, (worth ->> 'credits')::numeric, coalesce((worth ->> 'unreleased')::bigint, 0),
    coalesce((worth ->> 'withdrawn')::bigint, 0), total_cents, coalesce((amounts ->> 'tax_cents')::bigint, 0),
    coalesce((amounts ->> 'due_cents')::bigint, total_cents),
    CASE WHEN worth IS NOT NULL THEN coalesce((worth ->> 'reversed')::bigint, 0) END
FROM invoices
"""

_BY_DAY = f"SELECT currency, day, sum(sold)::bigint FROM ({SALES}) AS sales WHERE sold <> 0 GROUP BY currency, day"

_REVERSED = f"""
SELECT id, day, total_cents, tax_cents, due_cents, reversed FROM ({SALES}) AS sales WHERE currency = $1
    AND id IN (SELECT paid_for FROM reversals JOIN payment_intents ON payment_intents.id = payment_intent)
"""


class Refund(NamedTuple):
    """Or a dispute."""

    sale: str
    day: date
    cents: int


class Sales(Struct, frozen=True):
    sold: Counter[date]
    refunds: list[Refund]
    other_currencies: list[str]

    def running_totals(self, first: date, last: date) -> Iterator[tuple[date, int, int]]:
        """Each day, with all that had been sold and all that had been refunded by its end."""
        refunds: Counter[date] = Counter()
        for refund in self.refunds:
            refunds[refund.day] += refund.cents
        sold, refunded = (sum(n for day, n in by_day.items() if day < first) for by_day in (self.sold, refunds))
        for day in map(date.fromordinal, range(first.toordinal(), last.toordinal() + 1)):
            sold, refunded = sold + self.sold[day], refunded + refunds[day]
            yield day, sold, refunded

    def refunds_by_sale(self, last: date) -> Counter[str]:
        """Up to the end of a day."""
        by_sale: Counter[str] = Counter()
        for refund in self.refunds:
            by_sale[refund.sale] += refund.cents if refund.day <= last else 0
        return by_sale


class _Sale(NamedTuple):
    id: str
    day: date
    total_cents: int
    tax_cents: int
    due_cents: int
    reversed: int | None  # of an invoice: how much of its reversals counts


async def read_sales(snapshot: Snapshot, currency: str) -> Sales:
    days = await snapshot.scan(_BY_DAY)
    undone = [_Sale(*row) for row in await snapshot.scan(_REVERSED, currency)]
    reversals = await load_counted(snapshot.connection, [sale.id for sale in undone])
    return Sales(
        Counter({day: cents for paid_in, day, cents in days if paid_in == currency}),
        [refund for sale in undone for refund in _refunds(sale, reversals.get(sale.id, ()), currency)],
        sorted({paid_in for paid_in, _, _ in days} - {currency}),
    )


def _refunds(sale: _Sale, reversals: Sequence[Counted], currency: str) -> Iterator[Refund]:
    """A refund that pays out a downgrade's credit is left out: the downgrade was a negative sale already."""
    dated = sorted((reversal.created, reversal.cents_of(sale.due_cents, currency)) for reversal in reversals)
    running: Fraction | int = 0 if sale.reversed is None else min(0, sale.reversed - sum(cents for _, cents in dated))
    before = 0
    for created, cents in dated:
        running += cents
        so_far = before_tax(max(0, running), sale.total_cents, sale.tax_cents)  # so that the parts make up the whole
        yield Refund(sale.id, max(sale.day, from_unix(created).date()), so_far - before)
        before = so_far
