"""The figures on the console's first page. None of them reads the ledger's entries."""

from collections import defaultdict
from datetime import date, timedelta

from msgspec import Struct

from shared.postgres.pool import Pool

DAYS = 30
BAR_HEIGHT = 100

# Each chart's entry types, and the sign that makes their sum positive.
_CHARTS = {
    "Bought": (("purchase", "subscription"), 1),
    "Spent": (("consumption",), -1),
    "Reversed": (("refund", "deficit_paydown"), -1),
}


class Chart(Struct, frozen=True):
    title: str
    days: list[tuple[date, int]]

    @property
    def total(self) -> int:
        return sum(amount for _, amount in self.days)

    @property
    def peak(self) -> int:
        return max(amount for _, amount in self.days)

    def height(self, amount: int) -> int:
        return max(2, amount * BAR_HEIGHT // self.peak) if amount > 0 else 0


async def daily_charts(pool: Pool, today: date) -> list[Chart]:
    days = [today - timedelta(days=ago) for ago in reversed(range(DAYS))]
    rows = await pool.fetch("SELECT day, type, sum(amount) FROM daily_totals WHERE day >= $1 GROUP BY 1, 2", days[0])
    totals = defaultdict(int, {(day, kind): int(amount) for day, kind, amount in rows})
    return [
        Chart(title, [(day, sign * sum(totals[day, kind] for kind in kinds)) for day in days])
        for title, (kinds, sign) in _CHARTS.items()
    ]


async def recent_lag(pool: Pool) -> timedelta | None:
    """The median time from receipt to applied, over the last 100 events that needed just one try."""
    lag: timedelta | None = await pool.fetchval(
        """SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY processed_at - received_at) FROM (
               SELECT * FROM events WHERE status = 'applied' ORDER BY received_at DESC LIMIT 100
           ) AS recent WHERE attempts = 1"""
    )
    return lag
