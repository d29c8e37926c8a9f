"""The overview, and money by day."""

from contextlib import suppress

from starlette.responses import Response

from services.console.inputs import read_span
from services.console.visit import Visit
from shared.admin.overview import daily_charts, recent_lag
from shared.flows.closing import late_payments
from shared.inbox import store as inbox
from shared.inbox.queue import Queue
from shared.notifications.store import read_backlog
from shared.recovery.tasks import count_overdue, oldest_tasks
from shared.redis.client import REDIS_ERRORS
from shared.reports.report import MoneyReport, money_report
from shared.topups.store import read_refusals

_MOST_LATE = 20
_MOST_FAILING = 10


async def overview(visit: Visit) -> Response:
    pool, backlog = visit.runtime.pool, None
    with suppress(*REDIS_ERRORS):
        backlog = await Queue(visit.runtime.redis).backlog()
    refused, refusal = await read_refusals(pool)
    return visit.page(
        "overview",
        business=await visit.console.business.read(),
        backlog=backlog,
        lag=await recent_lag(pool),
        unsettled=await inbox.count_unsettled(pool),
        unsent=await read_backlog(pool),
        charts=await daily_charts(pool, visit.runtime.clock.now().date()),
        late=await late_payments(pool, limit=_MOST_LATE),
        refused=refused,
        refusal=refusal,
        failing=await oldest_tasks(pool, limit=_MOST_FAILING),
        most_failing=_MOST_FAILING,
        overdue=await count_overdue(pool, visit.runtime.clock.now()),
        dead=await inbox.list_events(pool, "dead", limit=5),
    )


async def money(visit: Visit) -> Response:
    return visit.page("money", report=await report_for(visit))


async def report_for(visit: Visit) -> MoneyReport:
    runtime, span = visit.runtime, read_span(visit.query("from"), visit.query("to"))
    return await money_report(runtime.pool, runtime.catalog.currency, runtime.clock.now(), *span)
