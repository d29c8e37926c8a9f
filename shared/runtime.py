"""What a process that settles payments works with: its stores, Stripe, the catalog and the clock."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

import structlog
from redis.asyncio import Redis

from shared.catalog.model import Catalog
from shared.config.settings import CoreSettings
from shared.core.clock import Clock
from shared.core.errors import ConfigError
from shared.gateway.client import Gateway
from shared.ledger.allowance import Allowances
from shared.ledger.runner import CommandRunner
from shared.ledger.unit_of_work import SaveHook
from shared.migrations import require_schema
from shared.notifications.notifier import Notifier
from shared.postgres.background import repeating
from shared.postgres.database import open_pool, postgres_is_read_only
from shared.postgres.pool import Pool
from shared.recovery.journal import Journal
from shared.recovery.marks import LOST_WRITES, LOST_WRITES_FIX, Marks, keep_mark, read_marks
from shared.redis.client import REDIS_ERRORS, open_redis
from shared.redis.live import Announcer
from shared.redis.owner import installation_id
from shared.subscriptions.prices import load_prices, with_prices
from shared.subscriptions.store import subscribed
from shared.topups.store import dropping_top_ups, queuing_top_ups

log = structlog.get_logger()

_CHECK_TIMEOUT_S = 2
_MARK_MAX_AGE = timedelta(seconds=5)


@dataclass(slots=True)
class Runtime:
    settings: CoreSettings
    catalog: Catalog  # the settings', with the prices that `creditd setup` has made
    clock: Clock
    pool: Pool
    redis: Redis
    gateway: Gateway
    announcer: Announcer
    ledger: CommandRunner
    installation: str = ""  # its id
    marks: Marks | None = None  # as they were a second ago at most

    @property
    def journal(self) -> Journal:
        return Journal(self.redis, self.installation)

    async def keep_mark(self, max_age: timedelta = _MARK_MAX_AGE) -> None:
        """Notice if Postgres has lost writes. Workers raise the mark each second; others only if workers have not."""
        try:
            marks = await keep_mark(self.pool, self.redis, self.installation, self.clock.now(), max_age)
        except REDIS_ERRORS:  # if Postgres was the cause, this fails again
            marks = await read_marks(self.pool)
        if marks.is_halted and not (self.marks and self.marks.is_halted):
            log.warning(f"{LOST_WRITES} {LOST_WRITES_FIX}")
        self.marks, self.ledger.sequence_floor = marks, marks.sequence_floor

    async def read_prices(self) -> None:
        if self.settings.catalog.plans:
            self.catalog = with_prices(self.settings.catalog, await load_prices(self.pool))


@asynccontextmanager
async def open_runtime(
    settings: CoreSettings, clock: Clock | None = None, *, only_looking: bool = False
) -> AsyncIterator[Runtime]:
    clock = clock or Clock()
    async with AsyncExitStack() as stack:
        pool = await stack.enter_async_context(open_pool(settings.database_url, settings.pool_size, by_key=True))
        await require_schema(pool)
        if not only_looking:
            await pool.execute("UPDATE installation SET livemode = $1 WHERE livemode IS NULL", settings.livemode)
        await require_mode(pool, settings.livemode)
        installation = await installation_id(pool)
        await _read_clock(pool, clock)
        await stack.enter_async_context(repeating(partial(_check_postgres, pool, clock)))
        redis = await stack.enter_async_context(open_redis(settings.redis_url))
        gateway, announcer = Gateway(settings), Announcer(redis)
        ledger = _open_ledger(settings, pool, clock, announcer)
        for part in (gateway, announcer, ledger):
            stack.push_async_callback(part.close)
        runtime = Runtime(settings, settings.catalog, clock, pool, redis, gateway, announcer, ledger, installation)
        await runtime.read_prices()
        await stack.enter_async_context(repeating(runtime.read_prices))  # so that setting up needs no restart
        if not only_looking:
            await runtime.keep_mark()
            await stack.enter_async_context(repeating(runtime.keep_mark))
        yield runtime


def _open_ledger(settings: CoreSettings, pool: Pool, clock: Clock, announcer: Announcer) -> CommandRunner:
    catalog = settings.catalog
    hooks: list[SaveHook] = [Notifier(catalog).follow] if settings.notify else []
    hooks += [queuing_top_ups, dropping_top_ups] if catalog.top_up else []
    allowances = Allowances(catalog.allowance, subscribed) if catalog.allowance else None
    return CommandRunner(pool, clock, announcer, allowances, hooks)


async def _check_postgres(pool: Pool, clock: Clock) -> None:
    """A server that is frozen or read-only is found out, and left, even while nothing else is asked of it."""
    async with asyncio.timeout(_CHECK_TIMEOUT_S):
        if not await postgres_is_read_only(pool):
            await _read_clock(pool, clock)


async def _read_clock(pool: Pool, clock: Clock) -> None:
    async with pool.acquire() as connection:
        asked_at_s = time.monotonic()
        clock.follow(await connection.fetchval("SELECT clock_timestamp()"), asked_at_s)


async def require_mode(pool: Pool, livemode: bool) -> None:
    """A database keeps its first mode, so that test payments never become real credits."""
    if await pool.fetchval("SELECT livemode FROM installation") not in (None, livemode):
        key, stored = ("live", "test") if livemode else ("test", "live")
        raise ConfigError(
            f"STRIPE_SECRET_KEY is a {key} mode key, but this database holds {stored} mode data: "
            f"use a {stored} key, or another database."
        )
