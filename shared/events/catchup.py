"""Catch-up: reading Stripe's Events API for events that no webhook delivered, or that Redis lost."""

from datetime import datetime, timedelta

import msgspec
import structlog
from msgspec import Struct
from msgspec.structs import replace

from shared.core.clock import format_time, from_unix
from shared.events.pipeline import process
from shared.gateway.reading import read_envelope
from shared.inbox.delivery import Delivery
from shared.inbox.store import known_ids
from shared.runtime import Runtime

log = structlog.get_logger()

RETENTION = timedelta(days=30)  # how long Stripe lists an event
OVERLAP = timedelta(minutes=10)  # covers clock skew, and events that Stripe lists a little late
ON_ITS_WAY_S = 60  # how long a webhook may be in transit or queued before it counts as missed


class Pass(Struct, frozen=True):
    """One scan of the events in a span of time, newest first."""

    since: int
    until: int
    reached: int
    after: str | None = None
    listed: int = 0
    new: int = 0
    done: bool = False
    missed: int = 0  # new events whose webhook was overdue

    @property
    def gap_warning(self) -> str | None:
        kept_since = from_unix(self.until) - RETENTION
        if from_unix(self.since) >= kept_since:
            return None
        return (
            f"Stripe keeps events for only 30 days. Those from {format_time(from_unix(self.since))} to "
            f"{format_time(kept_since)} cannot be read: compare that span with the Stripe Dashboard."
        )


async def begin_pass(runtime: Runtime, since: datetime | None = None, *, scheduled: bool = False) -> Pass:
    """Start at `since`, or else at the stored cursor. With no cursor yet, an operator's run reads all that Stripe has,
    and a scheduled run reads only events newer than the database.
    """
    now = runtime.clock.now()
    [(cursor, installed_at)] = await runtime.pool.fetch("SELECT caught_up_to, created_at FROM installation")
    if since is None:
        start = cursor or (installed_at if scheduled else None)
        since = start - OVERLAP if start else now - RETENTION
    return Pass(int(since.timestamp()), int(now.timestamp()), reached=int(now.timestamp()))


async def read_page(runtime: Runtime, reading: Pass) -> Pass:
    events, has_more = await runtime.gateway.events(reading.since, reading.until, reading.after)
    deliveries = [Delivery.of(*read_envelope(body), body) for body, _ in events]
    overdue = {each.id for each, (_, at) in zip(deliveries, events, strict=True) if at < reading.until - ON_ITS_WAY_S}
    missed = reading.missed + len(overdue - await known_ids(runtime.pool, overdue))
    processed = await process(runtime, deliveries)
    reading = replace(reading, listed=reading.listed + len(events), new=reading.new + processed.new, missed=missed)
    if has_more and events:
        return replace(reading, after=deliveries[-1].id, reached=events[-1][1])
    # No event before the cursor may be missing, so a pass that started later than the cursor must not advance it.
    await runtime.pool.execute(
        """UPDATE installation SET caught_up_to = greatest(caught_up_to, $2)
           WHERE $1 <= greatest(coalesce(caught_up_to, created_at), $3)""",
        from_unix(reading.since),
        from_unix(reading.until),
        from_unix(reading.until) - RETENTION,
    )
    return replace(reading, reached=reading.since, done=True)


async def count_unknown(runtime: Runtime, reading: Pass) -> int:
    """How many events the pass would find new. This applies none."""
    count, after, has_more = 0, None, True
    while has_more:
        events, has_more = await runtime.gateway.events(reading.since, reading.until, after)
        if not (ids := [read_envelope(body)[0] for body, _ in events]):
            break
        count, after = count + len(set(ids) - await known_ids(runtime.pool, set(ids))), ids[-1]
    return count


async def continue_scheduled_pass(runtime: Runtime) -> bool:
    """Read one page, and store the progress so that any worker can continue. True if there is more."""
    if stored := await runtime.pool.fetchval("SELECT catch_up_pass FROM installation"):
        reading = msgspec.json.decode(stored, type=Pass)
    if not stored or from_unix(reading.until) < runtime.clock.now() - timedelta(days=1):
        reading = await begin_pass(runtime, scheduled=True)
        if reading.gap_warning:
            log.warning(reading.gap_warning)
    reading = await read_page(runtime, reading)
    await runtime.pool.execute("UPDATE installation SET catch_up_pass = $1", None if reading.done else reading)
    if reading.done and reading.missed:
        log.warning("catch-up found events that no webhook had brought", count=reading.missed)
    return not reading.done
