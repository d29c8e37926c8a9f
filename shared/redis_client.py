"""Connections to Redis."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import structlog
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import RedisError

from shared.errors import ConfigError

log = structlog.get_logger()

REDIS_ERRORS = (RedisError, OSError, TimeoutError)


@asynccontextmanager
async def open_redis(url: str) -> AsyncIterator[Redis]:
    """A client that connects on first use, and tries once more when a restart has left a connection stale."""
    try:
        pool = BlockingConnectionPool.from_url(
            url,
            max_connections=64,
            timeout=3,
            socket_timeout=3,
            socket_connect_timeout=2,
            retry=Retry(NoBackoff(), 1, (RedisConnectionError,)),
            retry_on_error=[RedisConnectionError],
        )
        pool.connection_kwargs.pop("family", None)  # some hosts add it for Node's client
        pool.make_connection()  # type: ignore[no-untyped-call]  # refuses unknown options now, and not at first use
    except (ValueError, TypeError):
        raise ConfigError("REDIS_URL cannot be read: percent-encode its password, and check its options") from None
    try:
        yield Redis(connection_pool=pool)
    finally:
        await pool.disconnect()


async def messages(redis: Redis, channel: str) -> AsyncIterator[bytes | None]:
    """A channel's messages, without end. None marks each new connection: some may have been missed."""
    while True:
        subscription = redis.pubsub()
        try:
            await subscription.subscribe(channel)
            while True:
                message = await subscription.get_message(timeout=15)
                if message is None:
                    await subscription.ping()  # finds a connection that died without a word
                elif message["type"] in ("subscribe", "message"):
                    yield message["data"] if message["type"] == "message" else None
        except REDIS_ERRORS as error:
            log.warning("subscription to Redis interrupted", channel=channel, error=str(error))
        finally:
            await subscription.aclose()  # type: ignore[no-untyped-call]
        await asyncio.sleep(1)
