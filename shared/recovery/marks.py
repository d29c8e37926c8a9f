"""Noticing that Postgres has lost writes, in a restore or a failover.

A counter, the mark, is raised in Postgres and then copied to Redis. So Postgres's is never the lower of the two,
unless it has forgotten something.
"""

from datetime import datetime, timedelta
from typing import Self

from msgspec import Struct
from msgspec.structs import replace
from redis.asyncio import Redis

from shared.postgres.database import Reader
from shared.postgres.pool import Pool

LOST_WRITES = "Postgres has lost writes, as after a restore or a failover. No top-up is charged meanwhile."
LOST_WRITES_FIX = "Run `creditd recover`."

_SUSPICION_LASTS = timedelta(days=7)
_REPEAT_WITHIN = timedelta(days=1)

_RAISE = """
if tonumber(ARGV[1]) > tonumber(redis.call('GET', KEYS[1]) or -1) then
    redis.call('MSET', KEYS[1], ARGV[1], KEYS[2], ARGV[2])
end
"""

# 0.2.0 kept no mark, so a backup of its time is dated by its last catch-up.
_READ = """
SELECT coalesce(write_mark, 0), coalesce(marked_at, caught_up_to, created_at), lost_since, noticed_at,
    is_halted IS TRUE, recovered_at, coalesce(sequence_floor, 0)
FROM installation
"""

_SAVE = """
UPDATE installation SET write_mark = greatest(write_mark, $1), lost_since = $2, noticed_at = $3, is_halted = $4,
    recovered_at = $5, sequence_floor = greatest(sequence_floor, $6)
WHERE noticed_at IS NOT DISTINCT FROM $7 AND recovered_at IS NOT DISTINCT FROM $8
"""


class Marks(Struct, frozen=True):
    """Postgres's mark, and the latest loss of writes, which may be only suspected."""

    mark: int
    marked_at: datetime
    lost_since: datetime | None = None
    noticed_at: datetime | None = None
    is_halted: bool = False  # the loss is certain, and nobody has run `creditd recover`
    recovered_at: datetime | None = None
    sequence_floor: int = 0

    def compared_with(self, in_redis: int | None, now: datetime) -> Self:
        """If Redis has no mark, it may have been lost along with Postgres. The time is noted for `recover`."""
        if in_redis is not None and self.mark < in_redis:
            loss = self if self.is_halted else self._with_loss(now)
            return replace(loss._with_higher_sequences(now), mark=in_redis, is_halted=True)
        if in_redis is None and self.mark and not self._has_open_loss(now):
            return self._with_loss(now)
        return self

    def to_recover(self, now: datetime) -> Self:
        """The loss that `recover` works on. A second run soon after the first works on the same one."""
        if self.recovered_at and now < self.recovered_at + _REPEAT_WITHIN:
            return self
        loss = self if self._has_open_loss(now) else self._with_loss(now)
        return loss if loss.is_halted else loss._with_higher_sequences(now)

    def _has_open_loss(self, now: datetime) -> bool:
        is_recent = self.noticed_at is not None and now < self.noticed_at + _SUSPICION_LASTS
        return self.is_halted or (is_recent and self.recovered_at is None)

    def _with_loss(self, now: datetime) -> Self:
        return replace(self, lost_since=self.marked_at, noticed_at=now, recovered_at=None)

    def _with_higher_sequences(self, now: datetime) -> Self:
        """The time in milliseconds is above any lost sequence, as no account gets 1,000 notifications a second."""
        return replace(self, sequence_floor=int(now.timestamp() * 1000))


def mark_key(installation: str) -> str:
    return f"creditd:mark:{installation}"


def marked_at_key(installation: str) -> str:
    return f"creditd:marked-at:{installation}"


async def read_marks(reader: Reader) -> Marks:
    [row] = await reader.fetch(_READ)
    return Marks(*row)


async def compare_marks(reader: Reader, redis: Redis, installation: str, now: datetime) -> tuple[Marks, Marks]:
    """What Postgres has, and what it should have after a look at Redis. This writes nothing."""
    in_redis = await redis.get(mark_key(installation))  # first, as Postgres's may rise in between
    stored = await read_marks(reader)
    return stored, stored.compared_with(None if in_redis is None else int(in_redis), now)


async def save_marks(writer: Reader, before: Marks, after: Marks) -> None:
    """Nothing is saved if another process has noticed a loss, or recovered from one, since `before` was read."""
    loss = after.lost_since, after.noticed_at, after.is_halted, after.recovered_at
    await writer.execute(_SAVE, after.mark, *loss, after.sequence_floor, before.noticed_at, before.recovered_at)


async def keep_mark(pool: Pool, redis: Redis, installation: str, now: datetime, max_age: timedelta) -> Marks:
    """Record any loss. Then raise the mark, unless it is younger than `max_age`."""
    stored, marks = await compare_marks(pool, redis, installation, now)
    if marks != stored:
        await save_marks(pool, stored, marks)
    if marks != stored or not marks.mark or marks.marked_at + max_age <= now:
        # After a failover between the comparison and this, the mark is lower, and must stay so until it is compared.
        raising = """UPDATE installation SET write_mark = coalesce(write_mark, 0) + 1, marked_at = $2
                     WHERE coalesce(write_mark, 0) >= $1 RETURNING write_mark"""
        if mark := await pool.fetchval(raising, marks.mark, now):
            keys = [mark_key(installation), marked_at_key(installation)]
            await redis.register_script(_RAISE)(keys, [mark, int(now.timestamp())])
    return marks
