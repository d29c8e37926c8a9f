"""Closing each day for reports. A closed day never changes, so a late fact counts on the day that it arrives."""

from datetime import date

import structlog

from shared.postgres.database import open_pool
from shared.postgres.leases import lease_if_free
from shared.reports.liability import liability
from shared.reports.sales import read_sales
from shared.reports.snapshot import open_snapshot
from shared.reports.store import ONE_DAY, DailySnapshot, last_closed, save_snapshots, snapshots_from
from shared.runtime import Runtime
from shared.subscriptions.store import IS_STALE

log = structlog.get_logger()
_WITHIN_S = 300  # the time limit for reading sales, and again for the liability
_LEASE_S = 2 * _WITHIN_S + 60


async def close_day(runtime: Runtime) -> bool:
    """Store the figures of the next finished day. True if another day is ready to close.

    The first run closes yesterday, along with all earlier days. Those earlier days get no liability figure.
    """
    if await _next_day(runtime) is None:
        return False
    async with lease_if_free(runtime.pool, "closing the day", _LEASE_S) as is_ours:
        if not is_ours or (day := await _next_day(runtime)) is None:  # another worker is closing it, or just did
            return False
        snapshots = await _work_out(runtime, day)
        await save_snapshots(runtime.pool, runtime.catalog.currency, snapshots)
    return day < runtime.clock.now().date() - ONE_DAY


async def _next_day(runtime: Runtime) -> date | None:
    yesterday, last = runtime.clock.now().date() - ONE_DAY, await last_closed(runtime.pool, runtime.catalog.currency)
    if last:
        return last + ONE_DAY if last < yesterday else None
    # After an upgrade, wait until the workers have revalued every stale invoice.
    return None if await runtime.pool.fetchval(f"SELECT true FROM invoices WHERE {IS_STALE} LIMIT 1") else yesterday


async def _work_out(runtime: Runtime, day: date) -> list[DailySnapshot]:
    """Uses its own connection: this can take minutes, and the process's small pool cannot spare one that long."""
    currency, now = runtime.catalog.currency, runtime.clock.now()
    async with open_pool(runtime.settings.database_url, 1) as pool, open_snapshot(pool, _WITHIN_S) as snapshot:
        is_first = await last_closed(snapshot.connection, currency) is None
        sales = await read_sales(snapshot, currency)
        snapshots = snapshots_from(sales, min([day, *sales.sold]) if is_first else day, day)
        snapshots[day].liability = await liability(snapshot.with_time(_WITHIN_S), sales, currency, day, now)
    if snapshots[day].liability is None:  # no retry: with more spends since the day's end, it would be slower still
        log.warning("a day is closed without its liability, which took too long to work out", day=str(day))
    return list(snapshots.values())
