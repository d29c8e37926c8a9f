"""What workers do: apply queued events, and run scheduled jobs. Every job is safe to run twice at once."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import structlog
from arq import ArqRedis, Retry, cron
from arq.cron import CronJob

from shared.core.batching import Batcher
from shared.core.errors import Problem
from shared.events import pipeline
from shared.events.catchup import continue_scheduled_pass
from shared.events.settle import price_add_ons, release_months
from shared.flows.notifications import prune_notifications, warn_of_expiries
from shared.flows.payments.verify import check_pending
from shared.flows.reports import close_day
from shared.flows.tasks import retry_stripe_tasks
from shared.flows.topups.charging import charge_top_ups
from shared.gateway.pace import paced
from shared.inbox import store as inbox
from shared.inbox.delivery import Delivery
from shared.inbox.queue import LEASE_S, Batch
from shared.ledger.locks import sweep_around_stalls
from shared.ledger.reads import due_accounts
from shared.postgres.background import is_cancelled
from shared.postgres.database import is_outage
from shared.runtime import Runtime

log = structlog.get_logger()

ScheduledJob = Callable[[Runtime], Awaitable[bool]]  # does one short chunk of work, and says whether there is more

JOB_TIMEOUT_S = LEASE_S - 3
RETRY_PAUSE_S = 1
_EXPIRIES_AT_ONCE = 200
_PRUNES_AT_ONCE = 2000
_CLOSING_PAUSE_S = 5


class EventApplier:
    """Applies queued events. Jobs that wait together share a transaction, so a backlog drains in full batches."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._batcher: Batcher[Sequence[Delivery], None] = Batcher(self._process, limit=pipeline.MAX_BATCH, weigh=len)
        self.events_due = False  # a batch has left events that should be retried at once

    async def apply_events(self, ctx: dict[Any, Any], *args: Batch, **_: object) -> None:
        """Succeed only once Postgres has every event. Errors become `Retry`, or else arq would drop the job."""
        try:
            async with asyncio.timeout(JOB_TIMEOUT_S):
                await self._batcher.submit(args[0].deliveries)
        except Exception:
            await asyncio.sleep(RETRY_PAUSE_S)
            raise Retry from None

    async def close(self) -> None:
        await self._batcher.close()

    async def _process(self, jobs: list[Sequence[Delivery]]) -> list[None]:
        try:
            processed = await pipeline.process(self._runtime, [delivery for job in jobs for delivery in job])
        except Exception as error:
            _report("events stay queued", error)
            raise
        self.events_due |= processed.more_due
        return [None] * len(jobs)


async def expire_credits(runtime: Runtime) -> bool:
    due = await due_accounts(runtime.pool, runtime.clock.now(), _EXPIRIES_AT_ONCE)
    done = await sweep_around_stalls(runtime.pool, runtime.ledger.catch_up, [(account, account) for account in due])
    return done and len(due) == _EXPIRIES_AT_ONCE


async def raise_mark(runtime: Runtime) -> bool:
    await runtime.keep_mark(max_age=timedelta(0))
    return False


async def prune_events(runtime: Runtime) -> bool:
    cutoff = datetime.now(UTC) - timedelta(days=min(runtime.settings.retention_days, 36_500))
    return await inbox.prune(runtime.pool, cutoff, _PRUNES_AT_ONCE) == _PRUNES_AT_ONCE


async def keep_closing_days(runtime: Runtime) -> None:
    """Runs as a background task, because closing a large installation's day can exceed a job's time limit."""
    while not is_cancelled():
        try:
            if await close_day(runtime):
                continue
        except Exception as error:
            _report("closing the day put off", error)
        await asyncio.sleep(_CLOSING_PAUSE_S)


def schedules(runtime: Runtime) -> list[CronJob]:
    often = set(range(0, 60, 5))
    optional = [_schedule(runtime, warn_of_expiries, second=often)] if runtime.settings.notify else []
    top_ups = set(range(60)) if runtime.catalog.top_up else {50}  # when turned off, open top-ups must still be ended
    return [
        *optional,
        _schedule(runtime, charge_top_ups, second=top_ups),
        _schedule(runtime, raise_mark, second=set(range(60))),
        _schedule(runtime, retry_stripe_tasks, second=often),
        _schedule(runtime, pipeline.retry_due, second=often),
        _schedule(runtime, pipeline.retry_strangers, second=often),
        _schedule(runtime, pipeline.retry_for_prices, second={2, 17, 32, 47}),
        _schedule(runtime, price_add_ons, second={2, 17, 32, 47}),
        _schedule(runtime, release_months, second=often),
        _schedule(runtime, expire_credits, second=often),
        _schedule(runtime, check_pending, second={10, 40}),
        _schedule(runtime, continue_scheduled_pass, minute=often, second=20),
        _schedule(runtime, prune_events, minute=7, second=30),
        _schedule(runtime, prune_notifications, minute=8, second=30),
    ]


async def run_soon(redis: ArqRedis, job_function: ScheduledJob) -> None:
    """Queue a scheduled job early. It gets no fixed id, or arq could drop it as a duplicate of a run that is ending."""
    await redis.enqueue_job(job_function.__name__)


def _schedule(
    runtime: Runtime, job_function: ScheduledJob, *, second: int | set[int], minute: int | set[int] | None = None
) -> CronJob:
    async def job(ctx: dict[Any, Any], *_args: object, **_kwargs: object) -> None:
        try:
            async with asyncio.timeout(JOB_TIMEOUT_S):
                with paced(runtime.redis, runtime.settings.stripe_calls_per_s):
                    more = await job_function(runtime)
        except Exception as error:
            _report(f"{job_function.__name__} put off until its next run", error)
            return
        if more:
            raise Retry

    # The fixed job id means that a scheduled job is queued once, however many workers there are.
    name = job_function.__name__
    return cron(
        job, name=name, job_id=f"creditd:{name}", minute=minute, second=second, run_at_startup=True, max_tries=None
    )


def _report(consequence: str, error: Exception) -> None:
    if is_outage(error) or isinstance(error, Problem):
        log.warning(consequence, error=f"{type(error).__name__}: {error}")
    else:
        log.error(consequence, exc_info=error)
