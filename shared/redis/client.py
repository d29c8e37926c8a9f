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

_QUIET_S = 2  # after this much silence a subscription is sent an echo, which must arrive within the same time
_WRITES_REFUSED = ("MISCONF", "NOREPLICAS")  # Redis's disk is full, or it has too few replicas


@asynccontextmanager
async def open_redis(url: str) -> AsyncIterator[Redis]:
    """A client that connects on first use, and retries a command once if a restart or failover broke its connection."""
    pool = _pool(url)
    try:
        async with AsyncExitStack() as stack:
            if isinstance(pool, SentinelPool):  # poll, as a replaced primary accepts writes until it is demoted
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
        pool.make_connection()  # type: ignore[no-untyped-call]  # rejects unknown options before first use
    except (ValueError, TypeError, RedisError):
        raise ConfigError("REDIS_URL cannot be read: percent-encode its password, and check its options") from None
    return pool


async def redis_is_read_only(redis: Redis) -> bool:
    """Try a write that changes nothing. If a replica refuses it, the pool reconnects to find the primary."""
    try:
        await redis.delete("creditd:nothing")
    except RedisError as error:
        # With Sentinel, redis-py raises a ConnectionError while handling the ReadOnlyError.
        if isinstance(error, ReadOnlyError) or isinstance(error.__context__, ReadOnlyError):
            return True
        if isinstance(error, ResponseError) and str(error).startswith(_WRITES_REFUSED):
            return True
        raise
    return False


async def messages(redis: Redis, channel: str) -> AsyncIterator[bytes | None]:
    """Yield a channel's messages forever. None marks each new connection, before which messages may have been missed.

    A former primary still answers pings but receives no messages. So after a silence, an echo is published on the
    current primary. If the subscription does not receive the echo, it reconnects.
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
