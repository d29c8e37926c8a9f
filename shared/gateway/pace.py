"""Pacing the calls that workers make to Stripe, so that buyers' checkouts have most of the rate limit."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from redis.asyncio import Redis

from shared.config.settings import USUAL_CALLS_PER_S
from shared.redis.client import REDIS_ERRORS

# Reserves the next free time slot by Redis's clock, and returns the milliseconds until then.
_BOOK = """
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local turn = math.max(now, tonumber(redis.call('GET', KEYS[1]) or 0))
redis.call('SET', KEYS[1], turn + ARGV[1], 'PX', turn - now + 1000)
return turn - now
"""

_pacer: ContextVar[tuple[Redis, int] | None] = ContextVar("pacer", default=None)
_has_waited = ContextVar("has_waited", default=False)


@contextmanager
def paced(redis: Redis, calls_per_s: int = USUAL_CALLS_PER_S) -> Iterator[None]:
    """Rate-limit the calls to Stripe within the block. All workers share the one rate."""
    token = _pacer.set((redis, calls_per_s))
    try:
        yield
    finally:
        _pacer.reset(token)


async def reserve_call() -> None:
    """Wait for the rate limit now, so that this task's next call goes at once, on a decision that is still fresh."""
    await wait_for_rate_limit()
    _has_waited.set(True)


async def wait_for_rate_limit() -> None:
    if _has_waited.get():
        _has_waited.set(False)
    elif pacer := _pacer.get():
        redis, calls_per_s = pacer
        with suppress(*REDIS_ERRORS):  # safe to skip: while Redis is down, no new job starts
            wait_ms = await redis.register_script(_BOOK)(["creditd:stripe:turn"], [1000 // calls_per_s])
            await asyncio.sleep(wait_ms / 1000)
