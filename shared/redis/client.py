"""Connections to Redis, directly or by way of Sentinel."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any
from uuid import uuid4

import structlog
from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ReadOnlyError, RedisError, ResponseError

from shared.core.errors import ConfigError
from shared.postgres.background import is_cancelled, repeating
from shared.redis.pool import REDIS_TIMEOUT_S, RenewingPool, SentinelPool
from shared.redis.sentinel_url import names_sentinels, read_sentinel_url

log = structlog.get_logger()

REDIS_ERRORS = (RedisError, OSError, TimeoutError)

_QUIET_S = 2  # a subscription is tested after this much silence, and given up after as much again
_WRITES_REFUSED = ("MISCONF", "NOREPLICAS")  # its disk is full, or it has too few replicas


@asynccontextmanager
async def open_redis(url: str) -> AsyncIterator[Redis]:
    """A client that connects on first use, and tries once more when a restart or a failover has left it stale."""
    pool = _pool(url)
    try:
        async with AsyncExitStack() as stack:
            if isinstance(pool, SentinelPool):  # a primary that was replaced takes writes until it is told so
                await stack.enter_async_context(repeating(pool.get_master_address))
            yield Redis(connection_pool=pool)
    finally:
        with suppress(*REDIS_ERRORS):
            await pool.aclose()


def _pool(url: str) -> RenewingPool:
    options: dict[str, Any] = {
        "max_connections": 64,
        "timeout": REDIS_TIMEOUT_S,
        "socket_timeout": REDIS_TIMEOUT_S,
        "socket_connect_timeout": 2,
        "retry": Retry(NoBackoff(), 1, (RedisConnectionError,)),
        "retry_on_error": [RedisConnectionError, ReadOnlyError],
    }
    try:
        if names_sentinels(url):
            pool: RenewingPool = SentinelPool(read_sentinel_url(url), **options)
        else:
            pool = RenewingPool.from_url(url, **options)
        pool.connection_kwargs.pop("family", None)  # some hosts add it for Node's client
        pool.make_connection()  # type: ignore[no-untyped-call]  # refuses unknown options now, and not at first use
    except (ValueError, TypeError, RedisError):
        raise ConfigError("REDIS_URL cannot be read: percent-encode its password, and check its options") from None
    return pool


async def redis_is_read_only(redis: Redis) -> bool:
    """Tries a write that changes nothing. Where it is refused, the pool looks for the primary afresh."""
    try:
        await redis.delete("creditd:nothing")
    except RedisError as error:
        # Through Sentinel, redis-py raises another error in the place of this one.
        if isinstance(error, ReadOnlyError) or isinstance(error.__context__, ReadOnlyError):
            return True
        if isinstance(error, ResponseError) and str(error).startswith(_WRITES_REFUSED):
            return True
        raise
    return False


async def messages(redis: Redis, channel: str) -> AsyncIterator[bytes | None]:
    """A channel's messages, without end. None marks each new connection: some may have been missed.

    A former primary answers pings but carries no news. So a quiet subscription must hear an echo from the present one.
    """
    echo = f"creditd:echo:{uuid4().hex}"
    while not is_cancelled():
        subscription = redis.pubsub()
        try:
            await subscription.subscribe(channel, echo)
            echo_is_due = False
            while not is_cancelled():
                message = await subscription.get_message(timeout=_QUIET_S)
                if message is None:
                    if echo_is_due:
                        raise TimeoutError("it hears nothing of what is published")
                    await redis_is_read_only(redis)
                    await redis.publish(echo, b"")
                elif message["channel"] == channel.encode():
                    yield message["data"] if message["type"] == "message" else None
                echo_is_due = message is None
        except REDIS_ERRORS as error:
            log.warning("subscription to Redis interrupted", channel=channel, error=str(error))
        finally:
            if subscription.connection:  # an orderly close would wait for a frozen server
                await subscription.connection.disconnect(nowait=True)
            await subscription.aclose()  # type: ignore[no-untyped-call]
        await asyncio.sleep(1)
