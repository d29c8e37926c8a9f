"""Checks of Postgres and Redis."""

from collections.abc import AsyncIterator
from contextlib import suppress

import asyncpg
from redis.exceptions import ResponseError

from services.cli.doctor.finding import Finding, compare_clock
from services.cli.doctor.recovery import check_recovery
from services.cli.doctor.unattended import check_backlogs
from shared.config.settings import CoreSettings
from shared.core.errors import ConfigError
from shared.inbox.store import count_unsettled
from shared.migrations import require_schema
from shared.postgres.database import is_outage, open_pool, postgres_is_read_only
from shared.redis.client import REDIS_ERRORS, open_redis, redis_is_read_only
from shared.redis.owner import SHARED_REDIS, SHARED_REDIS_FIX, belongs_to_another, installation_id
from shared.runtime import require_mode
from shared.setup.endpoint import recorded_endpoint
from shared.subscriptions.prices import KnownPrice, load_prices, not_set_up
from shared.subscriptions.unlisted import UNLISTED_FIX, describe_unlisted, unlisted_prices

_REDIS_WANTS = {"appendonly": "yes", "appendfsync": "always", "maxmemory-policy": "noeviction"}
_POSTGRES_READ_ONLY = Finding(
    "fail",
    "Postgres is read-only.",
    "Have DATABASE_URL lead to the primary, or list every host in it. Check default_transaction_read_only.",
)
_REDIS_READ_ONLY = Finding(
    "fail",
    "Redis is read-only.",
    "Have REDIS_URL lead to the primary, or to Sentinel. If it does, check its disk and min-replicas-to-write.",
)


async def read_set_up(settings: CoreSettings) -> tuple[list[KnownPrice], str | None]:
    """The prices and the webhook endpoint that `creditd setup` has recorded."""
    with suppress(Exception):  # which the check of Postgres reports
        async with open_pool(settings.database_url) as pool:
            return await load_prices(pool), await recorded_endpoint(pool)
    return [], None


async def check_postgres(settings: CoreSettings) -> AsyncIterator[Finding]:
    fix = "Check DATABASE_URL, and that Postgres is running."
    try:
        async with open_pool(settings.database_url) as pool:
            if await postgres_is_read_only(pool):
                yield _POSTGRES_READ_ONLY
            for name in ("fsync", "synchronous_commit"):
                if await pool.fetchval(f"SHOW {name}") == "off":
                    yield Finding("fail", f"Postgres has {name} off, so a crash can lose credits.", f"Set {name} = on.")
            now = await pool.fetchval("SELECT now()")
            yield compare_clock("Postgres", now)
            fix = "Run `creditd migrate`."
            await require_schema(pool)
            yield Finding("ok", "Postgres has every migration.")
            if lack := not_set_up(settings.catalog):
                yield Finding("fail", lack, "Run `creditd setup`.")
            if prices := await unlisted_prices(pool, settings.catalog):
                yield Finding("fail", describe_unlisted(prices), UNLISTED_FIX)
            if await _shares_redis(settings, await installation_id(pool)):
                yield Finding("fail", SHARED_REDIS, SHARED_REDIS_FIX)
            fix = "Change STRIPE_SECRET_KEY or DATABASE_URL: live and test data never share a database."
            await require_mode(pool, settings.livemode)
            mode = "live" if settings.livemode else "test"
            yield Finding("ok", f"The Stripe key's mode ({mode}) suits the database.")
            if dead := (await count_unsettled(pool))["dead"]:
                yield Finding("warn", f"Dead events: {dead}.", "See `creditd events list --status dead`, then replay.")
            for check in (check_recovery(settings, pool, now), check_backlogs(pool)):
                async for finding in check:
                    yield finding
    except ConfigError as error:
        yield Finding("fail", str(error), fix)
    except (asyncpg.ReadOnlySQLTransactionError, asyncpg.TargetServerAttributeNotMatched):
        yield _POSTGRES_READ_ONLY
    except Exception as error:
        if not is_outage(error):
            raise
        yield Finding("fail", f"Postgres cannot be reached: {str(error) or 'no answer'}", fix)


async def _shares_redis(settings: CoreSettings, installation: str) -> bool:
    with suppress(ConfigError, *REDIS_ERRORS):  # which the check of Redis reports
        async with open_redis(settings.redis_url) as redis:
            return await belongs_to_another(redis, installation)
    return False


async def check_redis(settings: CoreSettings) -> AsyncIterator[Finding]:
    try:
        async with open_redis(settings.redis_url) as redis:
            if await redis_is_read_only(redis):
                yield _REDIS_READ_ONLY
            for name, wanted in _REDIS_WANTS.items():
                found = None
                with suppress(ResponseError):  # managed services forbid the command
                    found = (await redis.config_get(name)).get(name)
                if found == wanted:
                    yield Finding("ok", f"Redis has {name} {wanted}.")
                elif found is None:
                    yield Finding("warn", f"Redis does not show {name}.", f"Ask your provider for `{name} {wanted}`.")
                else:
                    message = f"Redis has {name} {found}, so it can lose events that were acknowledged."
                    yield Finding("fail", message, f"Set `{name} {wanted}` in its configuration.")
    except REDIS_ERRORS as error:
        yield Finding("fail", f"Redis cannot be reached: {error}", "Check REDIS_URL, and that Redis is running.")
