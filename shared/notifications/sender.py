"""Sending the outbox. This runs beside a worker's jobs, not as one, so that a hanging request delays no others."""

import asyncio

import structlog

from shared.config.settings import NotifySettings
from shared.core import metrics
from shared.notifications import store as outbox
from shared.notifications.endpoint import AT_ONCE, Endpoint
from shared.notifications.store import Notification, Result
from shared.postgres.database import is_outage
from shared.postgres.pool import Pool

log = structlog.get_logger()

_IDLE_S = 0.25
_DRAIN_S = 2  # the wait at shutdown. Requests still unanswered are sent again when their lease ends


class Sender:
    def __init__(self, pool: Pool, settings: NotifySettings) -> None:
        self._pool = pool
        self._endpoint = Endpoint(settings)
        self._sending: set[asyncio.Task[Result]] = set()
        self._stopping = False

    def stop(self) -> None:
        self._stopping = True

    async def work(self) -> None:
        try:
            while not self._stopping:
                if not await self._poll():
                    await asyncio.sleep(1)
                elif self._sending:
                    await asyncio.wait(self._sending, timeout=_IDLE_S, return_when=asyncio.FIRST_COMPLETED)
                else:
                    await asyncio.sleep(_IDLE_S)
            if self._sending:
                await asyncio.wait(self._sending, timeout=_DRAIN_S)
                await self._poll()
        finally:
            for task in self._sending:
                task.cancel()
            await asyncio.gather(*self._sending, return_exceptions=True)
            await self._endpoint.aclose()

    async def _poll(self) -> bool:
        """Record finished requests, and start new ones in the free slots. False if Postgres failed."""
        try:
            if answered := {task for task in self._sending if task.done()}:
                self._sending -= answered  # if they cannot be recorded, they are sent again
                await outbox.record(self._pool, [task.result() for task in answered])
            if not self._stopping and (room := AT_ONCE - len(self._sending)):
                self._sending |= {
                    asyncio.create_task(self._send(each)) for each in await outbox.claim(self._pool, room)
                }
        except Exception as error:
            if is_outage(error):
                log.warning("notifications wait for Postgres", error=f"{type(error).__name__}: {error}")
            else:
                log.error("notifications not sent", exc_info=error)
            return False
        return True

    async def _send(self, notification: Notification) -> Result:
        failure = await self._endpoint.send(notification.id, notification.body)
        metrics.NOTIFICATIONS.labels("error" if failure else "delivered").inc()
        if failure is None:
            return Result(notification, None)
        log.warning(
            "notification not taken", id=str(notification.id), attempts=notification.attempts, error=failure.error
        )
        return Result(notification, *failure)
