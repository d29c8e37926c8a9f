"""The report, for property tests."""

from typing import NamedTuple

from shared.flows.reports import close_day
from shared.reports.report import money_report
from tests.support.world import JANUARY_31


class Totals(NamedTuple):
    sold: int
    refunded: int
    earned: int
    liability: int


async def open_books(world):
    """Before the first sale."""
    await close_day(world.runtime)


async def totals(world):
    """Since the books were opened. What was sold must be refunded, earned or still owed."""
    await skip_to_yesterday(world)
    days = (await money_report(world.pool, "usd", world.clock.now(), JANUARY_31.date(), None)).days
    found = Totals(*(sum(getattr(day, name) for day in days) for name in Totals._fields[:3]), days[-1].liability)
    assert found.sold == found.refunded + found.earned + found.liability
    return found


async def skip_to_yesterday(world):
    """A history spans years. To save time, all days since the last closing but one repeat its figures."""
    await world.pool.execute(
        """INSERT INTO closings SELECT currency, day + n, sold, refunded, liability
           FROM (SELECT * FROM closings ORDER BY day DESC LIMIT 1) AS last,
               generate_series(1, $1::date - 2 - day) AS n""",
        world.clock.now().date(),
    )
    await close_day(world.runtime)
