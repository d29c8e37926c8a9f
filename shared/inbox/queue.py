"""The queue between receivers and workers: arq jobs in Redis, each holding a batch of deliveries.

arq's own `enqueue_job` takes three round trips and lets jobs expire, and its workers claim jobs one
by one. These scripts use arq's keys but take one trip, never expire a job, and keep count of the backlog.
"""

import time
from collections.abc import Sequence
from typing import Any
from uuid import uuid4

import msgspec
from arq.constants import in_progress_key_prefix, job_key_prefix, retry_key_prefix
from arq.jobs import serialize_job
from msgspec import Struct
from redis.asyncio import Redis

from shared.inbox.delivery import Delivery
from shared.redis.owner import OWNER_SCRIPT, SharedRedis

QUEUE = "creditd:queue"
APPLY_EVENTS = "apply_events"  # the job's name, and the first part of its id
WAKE_CHANNEL = "creditd:wake"
LEASE_S = 20  # a job that its worker has not finished after this long can be leased by another worker

_BACKLOG = "creditd:backlog"
_LONGEST_WAIT_MS = 2000  # arq queues a scheduled job at most a second before it is due

_PUT = f"""
local id, job, events, bytes, max_bytes = unpack(ARGV)
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
if tonumber(redis.call('HGET', KEYS[2], 'bytes') or 0) >= tonumber(max_bytes) then return 0 end
redis.call('SET', '{job_key_prefix}' .. id, job)
if redis.call('ZADD', KEYS[1], now, id) == 1 then
    redis.call('HINCRBY', KEYS[2], 'events', events)
    redis.call('HINCRBY', KEYS[2], 'bytes', bytes)
end
redis.call('PUBLISH', '{WAKE_CHANNEL}', '')
return 1
"""

# Event jobs are always due. A scheduled job waits for its time, unless that is so far off that the clocks must differ.
_CLAIM = f"""{OWNER_SCRIPT}
if ARGV[3] ~= '' and not is_ours(ARGV[3]) then return false end
local now, room, claimed = tonumber(ARGV[1]), tonumber(ARGV[2]), {{}}
for start = 0, 4096, 64 do
    local page = redis.call('ZRANGE', KEYS[1], start, start + 63, 'WITHSCORES')
    for i = 1, #page, 2 do
        local id = page[i]
        local events = string.match(id, '^{APPLY_EVENTS}:(%d+):')
        local wait = tonumber(page[i + 1]) - now
        local due = events or wait <= 0 or wait > {_LONGEST_WAIT_MS}
        if due and redis.call('SET', '{in_progress_key_prefix}' .. id, 1, 'NX', 'EX', {LEASE_S}) then
            claimed[#claimed + 1] = id
            room = room - (events or 1)
            if room <= 0 then return claimed end
        end
    end
    if #page < 128 then break end
end
return claimed
"""

_FINISH = f"""
local id = ARGV[1]
redis.call('DEL', '{job_key_prefix}' .. id, '{retry_key_prefix}' .. id, '{in_progress_key_prefix}' .. id)
local events, bytes = string.match(id, '^{APPLY_EVENTS}:(%d+):(%d+):')
if redis.call('ZREM', KEYS[1], id) == 1 and events then
    redis.call('HINCRBY', KEYS[2], 'events', -events)
    redis.call('HINCRBY', KEYS[2], 'bytes', -bytes)
end
"""


class Batch(Struct, frozen=True):
    deliveries: Sequence[Delivery]

    def __repr__(self) -> str:
        """Kept short, because arq formats a job's arguments for its log on every run."""
        return f"<{len(self.deliveries)} deliveries>"


class Backlog(Struct, frozen=True):
    events: int
    bytes: int
    oldest_age_s: float


class BacklogFull(Exception):
    pass


class _Job(Struct):
    """What arq stores of a job, under its own short names: function, arguments, keywords, try, time."""

    f: str
    a: list[Batch]
    k: dict[str, Any]
    t: int | None
    et: int


encode_job = msgspec.msgpack.Encoder(enc_hook=repr).encode
_decode_job = msgspec.msgpack.Decoder(_Job).decode


def decode_job(data: bytes) -> dict[str, Any]:
    return msgspec.structs.asdict(_decode_job(data))


def job_size(job_id: str) -> int:
    """How many events a job holds. Any other job counts as one."""
    return int(job_id.split(":")[1]) if job_id.startswith(APPLY_EVENTS) else 1


class Queue:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._put = redis.register_script(_PUT)
        self._claim = redis.register_script(_CLAIM)
        self._finish = redis.register_script(_FINISH)

    async def put(self, deliveries: Sequence[Delivery], max_backlog_bytes: int) -> None:
        job = serialize_job(APPLY_EVENTS, (Batch(deliveries),), {}, None, _now_ms(), serializer=encode_job)
        job_id = f"{APPLY_EVENTS}:{len(deliveries)}:{len(job)}:{uuid4().hex}"
        arguments: list[Any] = [job_id, job, len(deliveries), len(job), max_backlog_bytes]
        if not await self._put([QUEUE, _BACKLOG], arguments):
            raise BacklogFull

    async def claim(self, room: int, installation: str = "") -> list[str]:
        """Lease the oldest free jobs until their sizes reach `room`. Raises if another installation owns the queue."""
        claimed = await self._claim([QUEUE], [_now_ms(), room, installation])
        if claimed is None:
            raise SharedRedis
        return [job_id.decode() for job_id in claimed]

    async def finish(self, job_id: str) -> None:
        await self._finish([QUEUE, _BACKLOG], [job_id])

    async def give_back(self, job_id: str) -> None:
        """End a lease early. The job keeps its place in the queue."""
        await self._redis.delete(in_progress_key_prefix + job_id)

    async def backlog(self) -> Backlog:
        async with self._redis.pipeline(transaction=False) as pipeline:
            pipeline.hmget(_BACKLOG, ["events", "bytes"])
            pipeline.zrange(QUEUE, 0, 31, withscores=True)
            pipeline.time()
            (events, size), head, (now_s, micros) = await pipeline.execute()
        queued_ms = [score for job_id, score in head if job_id.startswith(APPLY_EVENTS.encode())]
        age_s = max(0, now_s + micros / 1e6 - queued_ms[0] / 1000) if queued_ms else 0
        return Backlog(int(events or 0), int(size or 0), age_s)


def _now_ms() -> int:
    return time.time_ns() // 1_000_000
