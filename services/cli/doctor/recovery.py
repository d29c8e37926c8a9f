"""Checks of what a failure has left to do: lost writes, and steps at Stripe. They write nothing."""

from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import datetime

from services.cli.doctor.finding import Finding
from shared.config.settings import CoreSettings
from shared.core.errors import ConfigError
from shared.postgres.pool import Pool
from shared.recovery.marks import LOST_WRITES, LOST_WRITES_FIX, Marks, compare_marks, read_marks
from shared.recovery.tasks import count_overdue, oldest_tasks
from shared.redis.client import REDIS_ERRORS, open_redis
from shared.redis.owner import installation_id


async def check_recovery(settings: CoreSettings, pool: Pool, now: datetime) -> AsyncIterator[Finding]:
    if (await _marks(settings, pool, now)).is_halted:
        yield Finding("fail", LOST_WRITES, LOST_WRITES_FIX)
    if overdue := await count_overdue(pool, now):
        message, fix = f"Steps at Stripe that are overdue: {overdue}.", "Check that a worker is running."
        for task in await oldest_tasks(pool, limit=1):
            message += f" The oldest that failed is the {task.kind} step of {task.account}. {task.error}"
            fix = "Put right what the error names, and check that a worker is running. It tries at least once an hour."
        yield Finding("warn", message, fix)


async def _marks(settings: CoreSettings, pool: Pool, now: datetime) -> Marks:
    """Just after a restore, no process may have compared the marks yet."""
    installation = await installation_id(pool)
    with suppress(ConfigError, *REDIS_ERRORS):  # which the check of Redis reports
        async with open_redis(settings.redis_url) as redis:
            _, marks = await compare_marks(pool, redis, installation, now)
            return marks
    return await read_marks(pool)
