"""Announcements of committed changes, sent over Redis from any process to every API process.

An announcement carries only ids, and listeners read the current values from Postgres. So announcements may be merged,
repeated or reordered. If one is lost, a listener sees the change late, but never sees wrong data.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import msgspec
import structlog
from redis.asyncio import Redis

from shared.redis.client import REDIS_ERRORS, messages

log = structlog.get_logger()

CHANNEL = "creditd:changes"
MAX_UNSEEN_PAYMENTS = 100
_CROWD, _GATHER_S = 4, 0.02  # changes are batched for `_GATHER_S`, but fewer than `_CROWD` payments are sent at once

Change = tuple[str, str | None]  # a topic (an account or `key_topic`), and the session id of a settled payment, if any

_decode = msgspec.json.Decoder(list[Change]).decode


def key_topic(key_id: int) -> str:
    return f"key:{key_id}"


async def publish(redis: Redis, changes: set[Change]) -> None:
    try:
        await redis.publish(CHANNEL, msgspec.json.encode(changes))
    except REDIS_ERRORS as error:
        log.debug("changes not announced", error=str(error))


class Announcer:
    """Publishes in the background, so that a slow Redis delays no answer."""

    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._unsent: set[Change] = set()
        self._task: asyncio.Task[None] | None = None

    def announce(self, topics: Iterable[str], payments: Iterable[Change] = ()) -> None:
        self._unsent.update(((topic, None) for topic in topics), payments)
        if self._unsent and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._publish())

    async def close(self) -> None:
        if self._task:
            await self._task

    async def _publish(self) -> None:
        while self._unsent:
            if not any(payment for _, payment in self._unsent):  # payments skip the delay, as a buyer is waiting
                await asyncio.sleep(_GATHER_S)
            changes, self._unsent = self._unsent, set()
            await publish(self._redis, changes)
            if sum(payment is not None for _, payment in changes) >= _CROWD:
                await asyncio.sleep(_GATHER_S)


class Watch:
    """One client's subscription. However many changes arrive, it stores one flag and a bounded list of payments."""

    def __init__(self) -> None:
        self._stirred = asyncio.Event()
        self._payments: dict[str, None] = {}

    def stir(self, session_id: str | None = None) -> None:
        if session_id and len(self._payments) < MAX_UNSEEN_PAYMENTS:
            self._payments[session_id] = None
        self._stirred.set()

    async def wait(self, timeout_s: float) -> list[str]:
        """Wait for a change, for at most `timeout_s`. Returns the payments that settled meanwhile."""
        timer = asyncio.get_running_loop().call_later(timeout_s, self.stir)
        try:
            await self._stirred.wait()
        finally:
            timer.cancel()
        self._stirred.clear()
        payments, self._payments = self._payments, {}
        return list(payments)


class Listener:
    """One subscription to Redis for a whole process, shared out among its watches."""

    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._watches: defaultdict[str, set[Watch]] = defaultdict(set)
        self.connections = 0
        self.closing = False

    @contextmanager
    def watch(self, *topics: str) -> Iterator[Watch]:
        """A topic is an account id, a `key_topic` or a Checkout Session id."""
        watch = Watch()
        for topic in topics:
            self._watches[topic].add(watch)
        try:
            yield watch
        finally:
            for topic in topics:
                self._watches[topic].discard(watch)
                if not self._watches[topic]:
                    del self._watches[topic]

    def dismiss(self) -> None:
        """Wake every watcher for the last time, so that the process can stop."""
        self.closing = True
        self._stir_all()

    async def run(self) -> None:
        async for news in messages(self._redis, CHANNEL):
            if news is None:
                self.connections += 1
                self._stir_all()
            elif self._watches:
                for topic, session_id in _decode(news):
                    for watch in (*self._watches.get(topic, ()), *self._watches.get(session_id or "", ())):
                        watch.stir(session_id)

    def _stir_all(self) -> None:
        for watches in self._watches.values():
            for watch in watches:
                watch.stir()
