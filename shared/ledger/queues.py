"""Lanes: commands share batches, and an account that stalls one is set aside."""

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
MAX_BULK = 1000  # requests that wait for a lane share a batch, and so each account's reading and writing

_BULK_QUEUES = 3  # Python works on one batch while Postgres has the other; an account keeps to one lane


class ForAccount(Protocol):
    @property
    def account(self) -> str: ...


Item = TypeVar("Item", bound=ForAccount)
Result = TypeVar("Result")
Queue = TypeVar("Queue")


class _Quarantined(Exception, Generic[Item, Result]):
    """Sends a caller to an account's own lane, and keeps that lane in being until the caller is there."""

    def __init__(self, queue: AccountQueue[Item, Result]) -> None:
        self.queue = queue


class CommandQueues(Generic[Item, Result]):
    """`execute` runs a batch in one transaction, and is told whether it may take as long as one account alone may."""

    def __init__(self, pool: Pool, execute: Execute[Item, Result]) -> None:
        self._execute = execute
        self._shared = Batcher(self._run_shared, limit=MAX_BATCH)  # a second would only halve the batches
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
        """Through lanes of their own, so that no lone item waits behind them. One account's are never parted."""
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
    """Submits each lane's part at once. One that fails as a whole has failed in each of its places."""
    ends = await asyncio.gather(*starmap(submit, parts.items()), return_exceptions=True)
    results: dict[int, Result | BaseException] = {}
    for places, end in zip(parts.values(), ends, strict=True):
        results.update(zip(places, [end] * len(places) if isinstance(end, BaseException) else end, strict=True))
    return results
