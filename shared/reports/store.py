"""The `closings` table: the running totals of each day that is over."""

from datetime import date, timedelta

from msgspec import Struct

from shared.postgres.database import Reader
from shared.reports.sales import Sales

ONE_DAY = timedelta(days=1)


_SAVE = """
INSERT INTO closings (currency, day, sold, refunded, liability)
SELECT $1, day, sold, refunded, liability FROM json_populate_recordset(NULL::closings, $2) ON CONFLICT DO NOTHING
"""


class DailySnapshot(Struct):
    """`sold` and `refunded` are all that there had ever been by the end of the day."""

    day: date
    sold: int = 0
    refunded: int = 0
    liability: int | None = None


def snapshots_from(sales: Sales, first: date, last: date) -> dict[date, DailySnapshot]:
    return {day: DailySnapshot(day, sold, refunded) for day, sold, refunded in sales.running_totals(first, last)}


async def load_snapshots(reader: Reader, currency: str, first: date, last: date) -> dict[date, DailySnapshot]:
    query = "SELECT day, sold, refunded, liability FROM closings WHERE currency = $1 AND day BETWEEN $2 AND $3"
    return {row[0]: DailySnapshot(*row) for row in await reader.fetch(query, currency, first, last)}


async def last_closed(reader: Reader, currency: str) -> date | None:
    day: date | None = await reader.fetchval("SELECT max(day) FROM closings WHERE currency = $1", currency)
    return day


async def save_snapshots(writer: Reader, currency: str, snapshots: list[DailySnapshot]) -> None:
    await writer.execute(_SAVE, currency, snapshots)
