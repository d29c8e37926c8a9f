"""What an operator takes away or looks back on: the ledger and the report as CSV, and the log."""

from starlette.responses import Response, StreamingResponse

from services.console.inputs import PAGE_SIZE, read_account, read_number, read_span
from services.console.pages.home import report_for
from services.console.visit import Visit
from shared.admin.export import ledger_csv
from shared.admin.log import list_lines


async def export(visit: Visit) -> Response:
    account = read_account(visit.query("id")) if visit.query("id") else None
    first, last = read_span(visit.query("from"), visit.query("to"))
    await visit.operator.did("export", account, f"the ledger from {first or 'its start'} to {last or 'now'}")
    lines = ledger_csv(visit.runtime.pool, account, visit.console.reads, first, last)
    return StreamingResponse(lines, media_type="text/csv", headers=_saved_as("ledger.csv"))


async def report_csv(visit: Visit) -> Response:
    return Response((await report_for(visit)).as_csv(), media_type="text/csv", headers=_saved_as("report.csv"))


def _saved_as(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


async def log(visit: Visit) -> Response:
    account, before = visit.query("account") or None, read_number(visit.query("before"), "before")
    lines = await list_lines(visit.runtime.pool, limit=PAGE_SIZE + 1, account=account, before=before)
    return visit.page("log", lines=lines[:PAGE_SIZE], has_older=len(lines) > PAGE_SIZE, account=account)
