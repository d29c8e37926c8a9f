"""The report. Each day's `earned` is what balances it: the opening liability + sold - refunded - the closing one."""

import csv
import io
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import Annotated

from msgspec import Meta, Struct, field
from msgspec.structs import astuple

from shared.core.clock import require_order
from shared.core.errors import Invalid
from shared.postgres.pool import Pool
from shared.reports.liability import end_of, liability
from shared.reports.sales import read_sales
from shared.reports.snapshot import open_snapshot
from shared.reports.store import ONE_DAY, DailySnapshot, last_closed, load_snapshots, snapshots_from

USUAL_DAYS = 30
MAX_DAYS = 3660

_FIRST_DAY = date(1970, 1, 1)


class ReportDay(Struct, frozen=True):
    """In cents, before tax. `liability` is at the day's end, or as of now for today.

    It and `earned` are null for days whose figure no worker has stored, and for today if that takes too long.
    """

    date: date
    sold: int
    refunded: Annotated[int, Meta(description="Disputes too. It is negative when a refund fails or a dispute is won.")]
    earned: int | None
    liability: int | None


class MoneyReport(Struct, frozen=True):
    """Payments in `other_currencies` than the catalog's are left out."""

    currency: str
    from_: date = field(name="from")
    to: date
    days: list[ReportDay]
    other_currencies: list[str]

    @property
    def total(self) -> ReportDay:
        """With the last day's liability. `earned` is of those days that have one."""
        earned = [day.earned for day in self.days if day.earned is not None]
        sold, refunded = sum(day.sold for day in self.days), sum(day.refunded for day in self.days)
        owed = self.days[-1].liability if self.days else None
        return ReportDay(self.to, sold, refunded, sum(earned) if earned else None, owed)

    def as_csv(self) -> str:
        csv.writer(text := io.StringIO()).writerows([ReportDay.__struct_fields__, *map(astuple, self.days)])
        return text.getvalue()


async def money_report(
    pool: Pool, currency: str, now: datetime, first: date | None, last: date | None, *, within_s: int = 7
) -> MoneyReport:
    """By default, of the last 30 days. It never goes past today."""
    async with open_snapshot(pool, within_s) as snapshot:
        if closed := await last_closed(snapshot.connection, currency):
            now = max(now, end_of(closed))  # the sandbox can move the workers' clock
        today = now.date()
        first, last = _span(first, last, today)
        eve = first - ONE_DAY
        stored = await load_snapshots(snapshot.connection, currency, eve, last)
        sales = await read_sales(snapshot, currency)
        unclosed = snapshots_from(sales, max(eve, closed + ONE_DAY) if closed else eve, last)
        for day in (today, today - ONE_DAY):
            if day in unclosed:
                unclosed[day].liability = await liability(snapshot, sales, currency, day, now)
    snapshots = unclosed | stored
    days = (eve + timedelta(days=n) for n in range((last - eve).days + 1))
    rows = [_between(*pair) for pair in pairwise(snapshots.get(day) or DailySnapshot(day) for day in days)]
    return MoneyReport(currency, first, max(first, last), rows, sales.other_currencies)


def _span(first: date | None, last: date | None, today: date) -> tuple[date, date]:
    require_order(first, last)
    if min(first or today, last or today) < _FIRST_DAY:
        raise Invalid("invalid_parameter", "A report cannot go back beyond 1970.")
    last = min(last or today, today)
    first = first or last - timedelta(days=USUAL_DAYS - 1)
    if (last - first).days >= MAX_DAYS:
        raise Invalid("invalid_parameter", f"A report covers at most {MAX_DAYS:,} days: give a later `from`.")
    return first, last


def _between(opening: DailySnapshot, closing: DailySnapshot) -> ReportDay:
    sold, refunded, earned = closing.sold - opening.sold, closing.refunded - opening.refunded, None
    if opening.liability is not None and closing.liability is not None:
        earned = opening.liability + sold - refunded - closing.liability
    return ReportDay(closing.day, sold, refunded, earned, closing.liability)
