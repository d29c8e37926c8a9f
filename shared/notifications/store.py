"""The `notifications` table. A row commits with the change that it reports, so neither exists without the other."""

import random
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Literal, get_args
from uuid import UUID

from msgspec import Struct

from shared.core.errors import NotFound
from shared.postgres.database import Reader, Write
from shared.postgres.pool import Pool

Status = Literal["pending", "delivered", "failed"]

WAITS_S = (5, 300, 1800, 2 * 3600, 5 * 3600)  # the delay after each failure; the last one repeats
DOWN_AFTER = 3  # failures in a row

_TRYING = "interval '3 days'"
_KEEPING = {"delivered": "interval '7 days'", "failed": "interval '30 days'"}
_LEASE = "interval '30 seconds'"
_PROBE_EVERY = "interval '5 seconds'"
_IS_DOWN = f"coalesce((SELECT notify_failures FROM installation), 0) >= {DOWN_AFTER}"


class Draft(Struct, frozen=True):
    id: UUID
    account: str
    sequence: int
    type: str
    body: str


class Notification(Draft, frozen=True):
    status: Status
    attempts: int
    error: str | None
    queued_at: datetime
    due_at: datetime | None


class Result(Struct, frozen=True):
    notification: Notification
    error: str | None
    is_general: bool = False  # the endpoint failed as a whole, and did not reject this particular body


class Backlog(Struct, frozen=True):
    pending: int
    failed: int
    oldest_s: int  # the age of the oldest pending notification
    down_since: datetime | None


_COLUMNS = ", ".join(Notification.__struct_fields__)


def saving_notifications(drafts: Collection[Draft]) -> Write:
    columns = ", ".join(Draft.__struct_fields__)
    return Write(
        f"INSERT INTO notifications ({columns}) SELECT {columns} FROM json_populate_recordset(NULL::notifications, $1)",
        drafts,
    )


async def claim(pool: Pool, limit: int) -> list[Notification]:
    """Lease due notifications. While the endpoint is down, workers share one probe every few seconds, due or not."""
    if due := await _claim(pool, f"due_at <= now() AND NOT {_IS_DOWN}", limit):
        return due
    may_probe = await pool.fetchval(
        f"""UPDATE installation SET notify_probed_at = now()
            WHERE {_IS_DOWN} AND (notify_probed_at <= now() - {_PROBE_EVERY}) IS NOT FALSE RETURNING true"""
    )
    if not may_probe:
        return []
    # The endpoint may be refusing only some types, so try the other types first.
    others = "due_at <= now() AND (SELECT notify_failing_types FROM installation) @> ARRAY[type] IS NOT TRUE"
    return await _claim(pool, others, limit) or await _claim(pool, "(due_at <= now() OR tried_at IS NOT NULL)", 1)


async def _claim(pool: Pool, which: str, limit: int) -> list[Notification]:
    rows = await pool.fetch(
        f"""UPDATE notifications SET due_at = now() + {_LEASE}, attempts = attempts + 1, tried_at = NULL
            WHERE id = ANY(ARRAY(
                SELECT id FROM notifications WHERE due_at IS NOT NULL AND {which}
                ORDER BY due_at LIMIT $1 FOR UPDATE SKIP LOCKED
            )) RETURNING {_COLUMNS}""",
        limit,
    )
    return sorted((Notification(*row) for row in rows), key=lambda each: (each.account, each.sequence))


async def record(pool: Pool, results: Sequence[Result]) -> None:
    await pool.execute(
        f"""UPDATE notifications SET error = tried.error, tried_at = now(),
                status = CASE WHEN tried.error IS NULL THEN 'delivered'
                    WHEN queued_at < now() - {_TRYING} THEN 'failed' ELSE 'pending' END,
                due_at = CASE WHEN tried.error IS NOT NULL AND queued_at >= now() - {_TRYING}
                    THEN now() + make_interval(secs => wait_s) END
            FROM unnest($1::uuid[], $2::text[], $3::float8[]) AS tried (id, error, wait_s)
            WHERE notifications.id = tried.id AND notifications.id = ANY($1) AND status <> 'delivered'""",
        [result.notification.id for result in results],
        [result.error for result in results],
        [_wait_s(result.notification.attempts) for result in results],
    )
    if any(result.error is None for result in results):
        await _note_answer(pool)
    # A body that is rejected repeatedly counts only once, so that it cannot mark the endpoint as down.
    elif failed := [each.notification.type for each in results if each.is_general or each.notification.attempts == 1]:
        await pool.execute(
            """UPDATE installation SET notify_failures = coalesce(notify_failures, 0) + cardinality($1::text[]),
                   notify_failing_types = ARRAY(SELECT DISTINCT unnest(notify_failing_types || $1)),
                   notify_failing_since = coalesce(notify_failing_since, now() - interval '1 second')""",
            failed,
        )


def _wait_s(attempts: int) -> float:
    return WAITS_S[min(attempts, len(WAITS_S)) - 1] * random.uniform(0.8, 1.2)


async def _note_answer(pool: Pool) -> None:
    """Mark the endpoint as up. If it was down, everything that failed during the outage becomes due at once."""
    await pool.execute(
        f"""WITH outage AS (SELECT notify_failing_since AS since FROM installation WHERE {_IS_DOWN}),
            woken AS (
                UPDATE notifications SET due_at = now() WHERE id = ANY(ARRAY(
                    SELECT id FROM notifications WHERE EXISTS (SELECT FROM outage) AND due_at > now()
                        AND tried_at >= (SELECT since FROM outage) FOR UPDATE SKIP LOCKED
                ))
            )
            UPDATE installation SET notify_failures = NULL, notify_failing_since = NULL, notify_probed_at = NULL,
                notify_failing_types = NULL
            WHERE notify_failures IS NOT NULL"""
    )


async def prune(pool: Pool, limit: int) -> bool:
    """Fail notifications that an outage has delayed too long, and delete old ones. True if there may be more."""

    def some(status: str, age: str) -> str:
        return f"""id = ANY(ARRAY(SELECT id FROM notifications WHERE status = '{status}' AND queued_at < now() - {age}
                   LIMIT $1 FOR UPDATE SKIP LOCKED))"""

    give_up = "UPDATE notifications SET status = 'failed', due_at = NULL, error = 'the endpoint stayed down'"
    statements = [f"{give_up} WHERE {_IS_DOWN} AND {some('pending', _TRYING)}"]
    statements += [f"DELETE FROM notifications WHERE {some(status, age)}" for status, age in _KEEPING.items()]
    return limit in [int((await pool.execute(statement, limit)).split()[1]) for statement in statements]


async def list_notifications(pool: Pool, status: Status | None, *, limit: int, offset: int = 0) -> list[Notification]:
    """Of one status or all, newest first."""
    rows = await pool.fetch(
        f"""SELECT newest.* FROM unnest($1::text[]) AS wanted (status), LATERAL (
                SELECT {_COLUMNS} FROM notifications WHERE status = wanted.status
                ORDER BY queued_at DESC, sequence DESC, id LIMIT $2::bigint + $3
            ) AS newest ORDER BY queued_at DESC, sequence DESC, id LIMIT $2 OFFSET $3""",
        [status] if status else get_args(Status),
        limit,
        offset,
    )
    return [Notification(*row) for row in rows]


async def notifications_of(pool: Pool, account: str, *, limit: int) -> list[Notification]:
    query = f"SELECT {_COLUMNS} FROM notifications WHERE account = $1 ORDER BY sequence DESC LIMIT $2"
    return [Notification(*row) for row in await pool.fetch(query, account, limit)]


async def find_notification(pool: Pool, notification_id: UUID) -> Notification:
    if row := await pool.fetchrow(f"SELECT {_COLUMNS} FROM notifications WHERE id = $1", notification_id):
        return Notification(*row)
    raise _unknown(notification_id)


def _unknown(notification_id: UUID) -> NotFound:
    return NotFound("notification_not_found", f"There is no notification {notification_id}.")


_REPLAY = "UPDATE notifications SET status = 'pending', attempts = 0, queued_at = now(), due_at = now()"


async def replay(pool: Pool, notification_id: UUID) -> None:
    """Send a notification again with the same id and body, whatever its status. Retries last another 3 days."""
    if await pool.execute(f"{_REPLAY} WHERE id = $1", notification_id) == "UPDATE 0":
        raise _unknown(notification_id)


async def replay_failed(pool: Pool, limit: int) -> int:
    some = "SELECT id FROM notifications WHERE status = 'failed' LIMIT $1"
    return int((await pool.execute(f"{_REPLAY} WHERE id = ANY(ARRAY({some}))", limit)).split()[1])


async def read_backlog(reader: Reader) -> Backlog:
    [row] = await reader.fetch(
        f"""SELECT count(*) FILTER (WHERE status = 'pending'), count(*) FILTER (WHERE status = 'failed'),
                coalesce(extract(epoch FROM now() - min(queued_at) FILTER (WHERE status = 'pending')), 0)::bigint,
                (SELECT notify_failing_since FROM installation WHERE {_IS_DOWN})
            FROM notifications WHERE status IN ('pending', 'failed')"""
    )
    return Backlog(*row)
