"""The `events` table."""

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import get_args

from msgspec import Struct

from shared.core.errors import Conflict, NotFound
from shared.core.text import storable
from shared.inbox.delivery import Delivery
from shared.inbox.outcome import MAX_WAIT, Status
from shared.postgres.database import Reader
from shared.postgres.pool import Connection, Pool

_CLAIM = "30 seconds"  # the lease on a claimed event: after this, another worker may claim it
_OURS = "(account IS NOT NULL OR is_ours OR retry_at = 'epoch')"  # as in the index `events_of_ours_to_retry`


class Event(Struct, frozen=True):
    id: str
    type: str
    status: Status
    reason: str
    attempts: int
    failures: int
    object_id: str | None
    account: str | None
    received_at: datetime
    processed_at: datetime
    retry_at: datetime | None
    waiting_for: Sequence[str] | None
    is_ours: bool | None = None
    asked: bool | None = None
    customer: str | None = None  # only if it has no account


class Stored(Struct, frozen=True):
    """An event to process, with the counts of its earlier attempts."""

    delivery: Delivery
    attempts: int = 0
    failures: int = 0
    asked: bool = False


_COLUMNS = ", ".join(Event.__struct_fields__)

_IS_DONE = "status IN ('applied', 'ignored') AND waiting_for IS NULL AND retry_at IS NULL"

# `record` sorts the rows by id to avoid deadlocks, as two workers may hold copies of the same events. An applied event
# is never overwritten. For a closed account, an event's body is dropped as soon as the event needs no more processing.
_RECORD = f"""
INSERT INTO events ({_COLUMNS}, body)
SELECT {_COLUMNS}, CASE WHEN {_IS_DONE} AND (
    SELECT closed_at FROM accounts
    WHERE accounts.id = coalesce(heard.account, (SELECT account FROM customers WHERE customers.id = heard.customer))
) IS NOT NULL THEN NULL ELSE body END
FROM ROWS FROM (
    json_to_recordset($1) AS (
        id text, type text, status text, reason text, attempts integer, failures integer, object_id text,
        account text, received_at timestamptz, processed_at timestamptz, retry_at timestamptz, waiting_for text[],
        is_ours boolean, asked boolean, customer text
    ),
    unnest($2::bytea[])
) AS heard ({_COLUMNS}, body)
ON CONFLICT (id) DO UPDATE SET status = excluded.status, reason = excluded.reason, attempts = excluded.attempts,
    failures = excluded.failures, object_id = excluded.object_id, account = excluded.account,
    processed_at = excluded.processed_at, retry_at = excluded.retry_at, waiting_for = excluded.waiting_for,
    is_ours = excluded.is_ours, asked = excluded.asked, customer = excluded.customer,
    body = CASE WHEN excluded.body IS NOT NULL THEN events.body END
WHERE events.status <> 'applied'
"""


async def record(writer: Reader, events: Sequence[tuple[Event, Delivery]]) -> None:
    if ordered := sorted(events, key=lambda pair: pair[0].id):
        await writer.execute(_RECORD, [event for event, _ in ordered], [delivery.packed for _, delivery in ordered])


async def known_ids(reader: Reader, ids: Collection[str]) -> set[str]:
    return {row[0] for row in await reader.fetch("SELECT id FROM events WHERE id = ANY($1)", list(ids))}


async def wake(connection: Connection, arrived: Collection[str]) -> bool:
    """Schedule an immediate retry of events that wait, or gave up waiting, for any of these ids. True if any exist."""
    if not arrived:
        return False
    done = await connection.execute(
        "UPDATE events SET retry_at = 'epoch' WHERE waiting_for && $1 AND waiting_for IS NOT NULL", list(arrived)
    )
    return done != "UPDATE 0"


async def claim_due(pool: Pool, now: datetime, limit: int) -> list[Stored]:
    """Claim due events that belong to this installation or were woken by `wake`, the most overdue first."""
    return await _claim(pool, f"retry_at <= $1 AND retry_at IS NOT NULL AND {_OURS} ORDER BY retry_at", now, limit)


async def claim_strangers(pool: Pool, now: datetime, limit: int) -> list[Stored]:
    """Claim due events that may belong to another app. Newest first, as one could be a refund of our own payment."""
    return await _claim(pool, f"retry_at <= $1 AND {_OURS} IS NOT TRUE ORDER BY retry_at DESC", now, limit)


async def claim_woken_by(pool: Pool, now: datetime, limit: int, arrived: str) -> list[Stored]:
    """Claim events that were waiting for the id `arrived`, and that `wake` has made due."""
    return await _claim(pool, "waiting_for && $3 AND waiting_for IS NOT NULL AND retry_at <= $1", now, limit, [arrived])


async def claim_for_prices(pool: Pool, now: datetime, limit: int, prices: Collection[str]) -> list[Stored]:
    """Claim events that gave up waiting for one of these prices: all dead ones, and ignored ones within `MAX_WAIT`."""
    condition = """waiting_for && $3 AND waiting_for IS NOT NULL AND (retry_at IS NULL OR retry_at <= $1)
                   AND (status = 'dead' OR (status = 'ignored' AND received_at > $1::timestamptz - $4::interval))"""
    return await _claim(pool, condition, now, limit, list(prices), MAX_WAIT)


async def _claim(pool: Pool, which: str, now: datetime, limit: int, *more: object) -> list[Stored]:
    rows = await pool.fetch(
        f"""UPDATE events SET retry_at = $1::timestamptz + interval '{_CLAIM}' WHERE id = ANY(ARRAY(
                SELECT id FROM events WHERE {which} LIMIT $2 FOR UPDATE SKIP LOCKED
            )) RETURNING attempts, failures, asked, id, type, received_at, body""",
        now,
        limit,
        *more,
    )
    return [Stored(Delivery(*rest), attempts, failures, bool(asked)) for attempts, failures, asked, *rest in rows]


async def find_event(pool: Pool, event_id: str) -> Event:
    row = await pool.fetchrow(f"SELECT {_COLUMNS} FROM events WHERE id = $1", event_id := storable(event_id))
    if row is None:
        raise NotFound("event_not_found", f"There is no event {event_id} in the inbox.")
    return Event(*row)


async def find_delivery(pool: Pool, event_id: str) -> Delivery | None:
    """None if the event is unknown or its body has been pruned."""
    row = await pool.fetchrow(
        "SELECT id, type, received_at, body FROM events WHERE id = $1 AND body IS NOT NULL", event_id
    )
    return None if row is None else Delivery(*row)


async def load_for_replay(pool: Pool, event: Event) -> Stored:
    if delivery := await find_delivery(pool, event.id):
        return Stored(delivery, event.attempts, event.failures)
    raise Conflict("event_pruned", f"The body of {event.id} has been pruned, so it cannot be replayed.")


async def list_events(pool: Pool, status: Status | None, *, limit: int, before: str | None = None) -> list[Event]:
    """List events of one status or all, newest first. With `before`, list only those older than that event."""
    older = "AND (received_at, id) < (SELECT received_at, id FROM events WHERE id = $3)" if before else ""
    rows = await pool.fetch(
        f"""SELECT newest.* FROM unnest($1::text[]) AS wanted (status), LATERAL (
                SELECT {_COLUMNS} FROM events WHERE status = wanted.status {older}
                ORDER BY received_at DESC, id DESC LIMIT $2
            ) AS newest ORDER BY received_at DESC, id DESC LIMIT $2""",
        [status] if status else get_args(Status),
        limit,
        *([before] if before else []),
    )
    return [Event(*row) for row in rows]


async def unsettled_of(pool: Pool, account: str, *, limit: int) -> list[Event]:
    rows = await pool.fetch(
        f"""SELECT {_COLUMNS} FROM events WHERE status IN ('waiting', 'dead') AND account = $1
            ORDER BY received_at DESC LIMIT $2""",
        account,
        limit,
    )
    return [Event(*row) for row in rows]


async def count_unsettled(pool: Pool) -> dict[str, int]:
    rows = await pool.fetch("SELECT status, count(*) FROM events WHERE status IN ('waiting', 'dead') GROUP BY status")
    return {"waiting": 0, "dead": 0} | {row[0]: row[1] for row in rows}


async def prune(pool: Pool, received_before: datetime, limit: int) -> int:
    """Drop old bodies, which hold personal data. The rows stay, and waiting or dead events keep their bodies."""
    done = await pool.execute(
        """UPDATE events SET body = NULL, waiting_for = NULL, retry_at = NULL WHERE id = ANY(ARRAY(
               SELECT id FROM events WHERE received_at < $1 AND body IS NOT NULL AND status IN ('applied', 'ignored')
               LIMIT $2 FOR UPDATE SKIP LOCKED
           ))""",
        received_before,
        limit,
    )
    return int(done.split()[1])


async def forget(pool: Pool, account: str, limit: int) -> int:
    """Drop up to `limit` event bodies of an account or its customers, except those that may still move credits."""
    done = await pool.execute(
        f"""UPDATE events SET body = NULL WHERE id = ANY(ARRAY(
                SELECT id FROM events WHERE body IS NOT NULL AND {_IS_DONE} AND coalesce(account, customer) = ANY(
                    ARRAY(SELECT id COLLATE "default" FROM customers WHERE account = $1) || $1::text
                ) LIMIT $2
            ))""",
        account,
        limit,
    )
    return int(done.split()[1])
