"""Queues that group commands into batches. An account that stalls a batch is quarantined, so that the others go on."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from itertools import starmap
from typing import Generic, Protocol, TypeVar

from shared.core.batching import Batcher, as_one_batch
from shared.ledger.quarantine import AccountQueue, Execute, Quarantine
from shared.postgres.database import isolating
from shared.postgres.isolation import Stalled
from shared.postgres.pool import Pool

MAX_BATCH = 200
MAX_BULK = 1000  # bulk requests that wait in one queue share a batch, so each account is read and written once

_BULK_QUEUES = 3  # Python works on one batch while Postgres runs another. An account always uses the same queue


class ForAccount(Protocol):
    @property
    def account(self) -> str: ...


Item = TypeVar("Item", bound=ForAccount)
Result = TypeVar("Result")
Queue = TypeVar("Queue")


class _Quarantined(Exception, Generic[Item, Result]):
    """Redirects a caller to a quarantine queue. Those are weakly referenced, so this also keeps the queue alive."""

    def __init__(self, queue: AccountQueue[Item, Result]) -> None:
        self.queue = queue


class CommandQueues(Generic[Item, Result]):
    """Groups commands into batches, and passes each to `execute(alone, batch)`, which runs it in one transaction.

    `alone` is true for a quarantined account's own batch, which gets a longer time limit.
    """

    def __init__(self, pool: Pool, execute: Execute[Item, Result]) -> None:
        self._execute = execute
        self._shared = Batcher(self._run_shared, limit=MAX_BATCH)  # a second queue would only halve the batches
        self._bulk = [Batcher(self._run_bulk, limit=MAX_BULK, weigh=len, count=len) for _ in range(_BULK_QUEUES)]
        self._quarantine = Quarantine(pool, execute)

    async def submit(self, item: Item) -> Result:
        asked_at_s = time.monotonic()
        try:
            return await self._shared.submit(item)
        except _Quarantined as sent:
            queue: AccountQueue[Item, Result] = sent.queue
        [result] = await self._quarantine.submit(queue, [item], asked_at_s)
        if isinstance(result, Exception):
            raise result
        return result

    async def submit_many(self, items: Sequence[Item]) -> list[Result | BaseException]:
        """Use the bulk queues, so that single commands never wait behind these. An account's items stay together."""
        asked_at_s = time.monotonic()
        parts = defaultdict(list)
        for n, item in enumerate(items):
            parts[self._bulk[hash(item.account) % _BULK_QUEUES]].append(n)
        for bulk in parts:
            bulk.require_room(len(items))
        results = await _by_place(parts, lambda bulk, places: bulk.submit([items[n] for n in places]))

        left = defaultdict(list)
        for n, result in results.items():
            if isinstance(result, _Quarantined):
                left[result.queue].append(n)
        results |= await _by_place(
            left, lambda queue, places: self._quarantine.submit(queue, [items[n] for n in places], asked_at_s)
        )
        return [results[n] for n in range(len(items))]

    async def close(self) -> None:
        for bulk in self._bulk:
            await bulk.close()
        await self._shared.close()
        await self._quarantine.close()

    async def _run_bulk(self, parts: list[Sequence[Item]]) -> list[list[Result | Exception]]:
        return await as_one_batch(self._run_shared, parts)

    async def _run_shared(self, batch: list[Item]) -> Sequence[Result | Exception]:
        queues = self._quarantine.queues
        quarantined = {item.account: queue for item in batch if (queue := queues.get(item.account))} if queues else {}
        while True:
            rest = [item for item in batch if item.account not in quarantined] if quarantined else batch
            try:
                results = iter(await isolating(partial(self._execute, False), rest) if rest else ())
                return [
                    _Quarantined(quarantined[item.account]) if item.account in quarantined else next(results)
                    for item in batch
                ]
            except Stalled as stall:
                quarantined |= await self._quarantine.take_in({item.account for item in rest}, stall)


async def _by_place(
    parts: Mapping[Queue, list[int]], submit: Callable[[Queue, list[int]], Awaitable[Sequence[Result | Exception]]]
) -> dict[int, Result | BaseException]:
    """Submit to all queues at once. Returns results by position; if a whole part fails, each item gets its error."""
    ends = await asyncio.gather(*starmap(submit, parts.items()), return_exceptions=True)
    results: dict[int, Result | BaseException] = {}
    for places, end in zip(parts.values(), ends, strict=True):
        results.update(zip(places, [end] * len(places) if isinstance(end, BaseException) else end, strict=True))
    return results
