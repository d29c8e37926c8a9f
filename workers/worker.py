"""An arq worker that is woken rather than polling, outlives Redis restarts, and drops no job."""

import asyncio
import sys
import time
from contextlib import suppress
from datetime import UTC, timedelta

import arq
import structlog

from shared.events.pipeline import MAX_BATCH, retry_due
from shared.inbox.queue import APPLY_EVENTS, QUEUE, WAKE_CHANNEL, Queue, decode_job, encode_job, job_size
from shared.redis.client import REDIS_ERRORS, messages
from shared.redis.pool import ReleasingPipeline
from shared.runtime import Runtime
from workers.jobs import JOB_TIMEOUT_S, EventApplier, keep_closing_days, run_soon, schedules

log = structlog.get_logger()

_MAX_EVENTS_IN_HAND = 2 * MAX_BATCH  # one batch in Postgres, and the next ready to go
_IDLE_S = 0.5  # the polling interval when nothing wakes the worker; it bounds how late a scheduled job starts
_JUMP_S = 2


def _epoch_s() -> float:
    return time.time() - time.monotonic()


class _JobRedis(arq.ArqRedis):
    def pipeline(self, transaction: bool = True, shard_hint: str | None = None) -> ReleasingPipeline:
        return ReleasingPipeline(self.connection_pool, self.response_callbacks, transaction, shard_hint)


class Worker(arq.Worker):
    """arq runs the jobs and the schedules; claiming and finishing go through `Queue`."""

    def __init__(self, runtime: Runtime) -> None:
        self._queue = Queue(runtime.redis)
        self._runtime = runtime
        self._epoch_s = _epoch_s()
        self._applier = EventApplier(runtime)
        self._woken = asyncio.Event()
        self._stopping = False
        self._in_hand: set[str] = set()
        self._dropped: set[str] = set()  # jobs still leased to this worker because Redis failed while they ran
        self._runs: set[asyncio.Task[None]] = set()
        super().__init__(
            functions=[arq.func(self._applier.apply_events, name=APPLY_EVENTS)],
            cron_jobs=schedules(runtime),
            queue_name=QUEUE,
            redis_pool=_JobRedis(runtime.redis.connection_pool, encode_job, decode_job, QUEUE),
            job_serializer=encode_job,
            job_deserializer=decode_job,
            # arq drops a job that times out or runs out of tries, so disable both limits. Jobs time themselves out.
            job_timeout=timedelta(days=36_500),
            max_tries=sys.maxsize,
            keep_result=0,
            handle_signals=False,
            timezone=UTC,
        )

    async def work(self) -> None:
        """Run until `stop` is called, then finish the running jobs."""
        beside = asyncio.create_task(self._listen()), asyncio.create_task(keep_closing_days(self._runtime))
        try:
            while not self._stopping:
                self._woken.clear()
                try:
                    await self._poll()
                except REDIS_ERRORS as error:
                    log.warning("worker cannot reach Redis", error=str(error))
                    await asyncio.sleep(1)
                with suppress(TimeoutError):
                    async with asyncio.timeout(_IDLE_S):
                        await self._woken.wait()
            if self._runs:
                await asyncio.wait(self._runs, timeout=JOB_TIMEOUT_S)
        finally:
            unfinished = [*beside, *self._runs]
            for task in unfinished:
                task.cancel()
            await asyncio.wait(unfinished)
            await self._applier.close()

    def stop(self) -> None:
        self._stopping = True
        self._woken.set()

    async def _poll(self) -> None:
        self._notice_clock_jump()
        await self.heart_beat()
        if self._applier.events_due:
            self._applier.events_due = False
            await run_soon(self.pool, retry_due)
        for job_id in list(self._dropped):
            await self._queue.give_back(job_id)
            self._dropped.discard(job_id)
        room = _MAX_EVENTS_IN_HAND - sum(map(job_size, self._in_hand))
        if room > 0:
            for job_id in await self._queue.claim(room, self._runtime.installation):
                if job_id not in self._in_hand:  # it can still be running here if this process froze past its lease
                    self._in_hand.add(job_id)
                    self._runs.add(run := asyncio.create_task(self._run(job_id)))
                    run.add_done_callback(self._runs.discard)

    def _notice_clock_jump(self) -> None:
        """Reschedule after a clock jump. If the wall clock went back an hour, arq would run no schedule for an hour."""
        before_s, self._epoch_s = self._epoch_s, _epoch_s()
        if abs(self._epoch_s - before_s) > _JUMP_S:
            for schedule in self.cron_jobs:
                schedule.next_run = None

    async def _run(self, job_id: str) -> None:
        try:
            await self.run_job(job_id, int(time.time() * 1000))
        except REDIS_ERRORS as error:
            self._in_hand.discard(job_id)
            self._dropped.add(job_id)
            log.warning("job will run again when Redis is back", job_id=job_id, error=str(error))
        self._woken.set()

    async def _listen(self) -> None:
        async for _ in messages(self.pool, WAKE_CHANNEL):
            self._woken.set()

    async def finish_job(self, job_id: str, finish: bool, *_arq_details: object) -> None:
        self._in_hand.discard(job_id)  # first, as a job that is given back can be claimed again at once
        await (self._queue.finish(job_id) if finish else self._queue.give_back(job_id))

    async def finish_failed_job(self, job_id: str, result_data: bytes | None) -> None:
        """Drop a job that is missing from Redis or unreadable. Catch-up will read its events from Stripe."""
        await self.finish_job(job_id, True)
