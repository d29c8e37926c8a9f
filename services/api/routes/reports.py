"""The admin route for money by day."""

from msgspec import Struct, field

from services.api.auth import Access
from services.api.error_codes import LIST
from services.api.routing import Call, Day, Routes
from shared.reports.report import MoneyReport, money_report

routes = Routes("Admin")


class ReportQuery(Struct):
    from_: Day | None = field(default=None, name="from")
    to: Day | None = None


@routes.add("GET", "/api/v1/admin/report", Access.ADMIN, errors=LIST)
async def report(call: Call, query: ReportQuery) -> MoneyReport:
    """Read what was sold, refunded and earned on each UTC day, and what is still owed as credits.

    By default, for the last 30 days.
    """
    runtime = call.runtime
    async with call.api.pages.long_slot("report"):
        return await money_report(runtime.pool, runtime.catalog.currency, runtime.clock.now(), query.from_, query.to)
