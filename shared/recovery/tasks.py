"""The `stripe_tasks` table: what must still be done at Stripe. A worker retries each task until it is done."""

from collections.abc import Awaitable, Iterable
from datetime import datetime, timedelta
from typing import Literal, get_args
from uuid import UUID

import structlog
from msgspec import Struct
from msgspec.structs import asdict

from shared.core.errors import Problem
from shared.core.text import storable
from shared.postgres.database import Reader, Write
from shared.postgres.pool import Pool

log = structlog.get_logger()

Kind = Literal["closing", "consent", "member"]  # `member`: ending the consent of one who is being removed
Pending = Literal["closing", "consent", "top_up"]  # a top-up that is being stopped has its own row, and no task

LEASE = timedelta(minutes=1)  # longer than a try. A new task also waits so long, as its request tries it first
OVERDUE = timedelta(minutes=15)

_LONGEST_PAUSE = timedelta(hours=1)

_COLUMNS = "account, kind, subject, data, version, created_at, failures, error"

_RECORD = """
INSERT INTO stripe_tasks (account, kind, subject, data, created_at, due_at)
SELECT account, kind, subject, data, created_at, due_at FROM json_populate_recordset(NULL::stripe_tasks, $1)
ON CONFLICT (account, kind, subject) DO UPDATE SET data = excluded.data, version = DEFAULT, due_at = excluded.due_at
"""

_PUT_OFF = """
UPDATE stripe_tasks SET failures = failures + 1, error = $3, due_at = $4 WHERE account = $1 AND version = $2
"""

_PENDING = """
WITH closed AS (SELECT substr(id, 6) FROM accounts WHERE id = $1 AND id LIKE 'user:%' AND closed_at IS NOT NULL)
SELECT CASE kind WHEN 'member' THEN 'consent' ELSE kind END FROM stripe_tasks WHERE account = $1
UNION SELECT 'consent' FROM stripe_tasks WHERE data ->> 'user_id' = (TABLE closed)
UNION SELECT 'top_up' FROM top_ups WHERE account = $1 AND due_at IS NOT NULL AND is_stopping
UNION SELECT 'top_up' FROM top_ups WHERE consent ->> 'user_id' = (TABLE closed) AND due_at IS NOT NULL AND is_stopping
ORDER BY 1
"""


class NewTask(Struct, frozen=True):
    account: str
    kind: Kind
    subject: str = ""
    data: object = None


class Task(Struct, frozen=True):
    account: str
    kind: Kind
    subject: str
    data: bytes | None  # JSON
    version: UUID
    created_at: datetime
    failures: int
    error: str | None


def recording_tasks(tasks: Iterable[NewTask], now: datetime) -> Write:
    return Write(_RECORD, [asdict(task) | {"created_at": now, "due_at": now + LEASE} for task in tasks])


async def tasks_of(reader: Reader, account: str) -> list[Task]:
    query = f"SELECT {_COLUMNS} FROM stripe_tasks WHERE account = $1 ORDER BY created_at"
    return [Task(*row) for row in await reader.fetch(query, account)]


async def oldest_tasks(reader: Reader, *, limit: int) -> list[Task]:
    query = f"SELECT {_COLUMNS} FROM stripe_tasks WHERE failures > 0 ORDER BY created_at LIMIT $1"
    return [Task(*row) for row in await reader.fetch(query, limit)]


async def count_overdue(reader: Reader, now: datetime) -> int:
    count: int = await reader.fetchval("SELECT count(*) FROM stripe_tasks WHERE created_at < $1", now - OVERDUE)
    return count


async def pending_for(reader: Reader, account: str) -> list[Pending]:
    """What is not done yet for an account. For a closed user, that includes organisations' rules on their card."""
    return [row[0] for row in await reader.fetch(_PENDING, account)]


async def claim_tasks(pool: Pool, now: datetime, limit: int) -> list[Task]:
    rows = await pool.fetch(
        f"""UPDATE stripe_tasks SET due_at = $2 WHERE (account, kind, subject) IN (
                SELECT account, kind, subject FROM stripe_tasks WHERE due_at <= $1 AND kind = ANY($4)
                ORDER BY due_at LIMIT $3 FOR UPDATE SKIP LOCKED
            ) RETURNING {_COLUMNS}""",
        now,
        now + LEASE,
        limit,
        get_args(Kind),  # a later release may have more
    )
    return [Task(*row) for row in rows]


async def attempt(pool: Pool, task: Task, now: datetime, work: Awaitable[object]) -> Problem | None:
    """Remove the task if `work` succeeds. Otherwise keep it for a later try, and return the cause."""
    try:
        await work
    except Problem as problem:
        log.warning("a step at Stripe is put off", account=task.account, kind=task.kind, reason=problem.detail)
        pause = min(timedelta(seconds=5) * 2 ** min(task.failures, 10), _LONGEST_PAUSE)
        await pool.execute(_PUT_OFF, task.account, task.version, storable(problem.detail), now + pause)
        return problem
    await pool.execute("DELETE FROM stripe_tasks WHERE account = $1 AND version = $2", task.account, task.version)
    return None


async def drop_task(writer: Reader, account: str, kind: Kind, subject: str = "") -> None:
    await writer.execute(
        "DELETE FROM stripe_tasks WHERE (account, kind, subject) = ($1, $2, $3)", account, kind, subject
    )
