"""A limit on each account's calls to Stripe, so that one user cannot use up everyone's quota."""

from uuid import uuid4

import structlog
from redis.asyncio import Redis

from shared.core.errors import RateLimited
from shared.redis.client import REDIS_ERRORS

log = structlog.get_logger()

# A sliding one-minute window on Redis's clock. Returns 0 if the call is allowed, or else the milliseconds to wait.
_ADMIT = """
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, now - 60000)
if redis.call('ZCARD', KEYS[1]) >= tonumber(ARGV[1]) then
    return redis.call('ZRANGE', KEYS[1], 0, 0, 'WITHSCORES')[2] + 60000 - now
end
redis.call('ZADD', KEYS[1], now, ARGV[2])
redis.call('PEXPIRE', KEYS[1], 60000)
return 0
"""


class RateLimit:
    def __init__(self, redis: Redis, per_minute: int) -> None:
        self._admit = redis.register_script(_ADMIT)
        self._per_minute = per_minute

    async def admit(self, account: str) -> None:
        try:
            wait_ms = await self._admit([f"creditd:rate:{account}"], [self._per_minute, uuid4().hex])
        except REDIS_ERRORS as error:
            log.warning("rate limit skipped", error=str(error))  # selling matters more than the quota
            return
        if wait_ms:
            raise RateLimited(
                "rate_limited",
                f"This account may make {self._per_minute} requests a minute that call Stripe.",
                retry_after_s=-(-wait_ms // 1000),
            )
