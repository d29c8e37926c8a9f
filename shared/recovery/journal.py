"""A copy in Redis of what was revoked or ended, so that `creditd recover` can do it again after a restore.

Each entry is filed under the time of the latest mark, which is how a loss is dated too. It is removed when the thing
is undone, as when an account is reopened.
"""

import asyncio
from collections.abc import Awaitable
from datetime import datetime

import msgspec
import structlog
from msgspec import Struct
from redis.asyncio import Redis

from shared.gateway.facts import ConsentRecord
from shared.recovery.marks import marked_at_key
from shared.redis.client import REDIS_ERRORS

log = structlog.get_logger()

MAX_ENTRIES = 100_000

_TIMEOUT_S = 1

_ADD = f"""
local at = redis.call('GET', KEYS[2]) or 0
for _, entry in ipairs(ARGV) do redis.call('ZADD', KEYS[1], at, entry) end
redis.call('ZREMRANGEBYRANK', KEYS[1], 0, -{MAX_ENTRIES + 1})
"""


class KeyRevoked(Struct, frozen=True, tag=True):
    id: int
    created_at: datetime  # as a key that is made after a restore can get the id of one that was lost


class AccountClosed(Struct, frozen=True, tag=True):
    account: str


class MemberDemoted(Struct, frozen=True, tag=True):
    account: str
    user_id: str


class MemberRemoved(Struct, frozen=True, tag=True):
    account: str
    user_id: str


class ConsentChanged(Struct, frozen=True, tag=True):
    account: str
    record: ConsentRecord


Revocation = KeyRevoked | AccountClosed | MemberDemoted | MemberRemoved | ConsentChanged

_decode = msgspec.json.Decoder(Revocation).decode


class Journal:
    """Redis is only a second copy, so its absence fails no request. `recover` says that the copy may be incomplete."""

    def __init__(self, redis: Redis, installation: str) -> None:
        self._redis = redis
        self._keys = [f"creditd:revocations:{installation}", marked_at_key(installation)]

    async def add(self, *revocations: Revocation) -> None:
        """Call this after the commit, so that its time is no earlier than the commit's mark."""
        entries = [msgspec.json.encode(each) for each in revocations]
        await self._write(self._redis.register_script(_ADD)(self._keys, entries))

    async def remove(self, *revocations: Revocation) -> None:
        await self._write(self._redis.zrem(self._keys[0], *map(msgspec.json.encode, revocations)))

    async def since(self, moment: datetime) -> list[Revocation]:
        """Oldest first. A member's removal stands for their demotion too."""
        entries = await self._redis.zrangebyscore(self._keys[0], int(moment.timestamp()), "+inf")
        found = [_decode(entry) for entry in entries]
        implied = {MemberDemoted(each.account, each.user_id) for each in found if isinstance(each, MemberRemoved)}
        return [each for each in found if each not in implied]

    async def _write(self, command: Awaitable[object]) -> None:
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                await command
        except REDIS_ERRORS as error:
            log.warning("the copy of revocations in Redis was not updated", error=str(error) or repr(error))
