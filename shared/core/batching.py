"""Batching without a timer: the items that arrive while one batch runs become the next batch."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from itertools import chain, islice
from typing import Generic, TypeVar

from shared.core.errors import Unavailable

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_WAITING = 10_000


class Batcher(Generic[Item, Result]):
    """Runs one batch at a time, with a total weight of at most `limit`. If no batch is running, an item runs at once.

    `run` gives a result for each item, in order. A result that is an exception is raised to that
    item's caller alone; if `run` itself raises, every caller in the batch gets the error.
    """

    def __init__(
        self,
        run: Callable[[list[Item]], Awaitable[Sequence[Result | Exception]]],
        *,
        limit: int,
        weigh: Callable[[Item], int] = lambda _: 1,
        count: Callable[[Item], int] = lambda _: 1,  # how much an item counts towards `MAX_WAITING`
    ) -> None:
        self._run = run
        self._limit = limit
        self._weigh = weigh
        self._count = count
        self._waiting: deque[tuple[Item, asyncio.Future[Result], int]] = deque()
        self._queued = 0
        self._task: asyncio.Task[None] | None = None

    def require_room(self, count: int) -> None:
        if self._queued + count > MAX_WAITING:
            raise Unavailable("overloaded", "Too many requests are waiting.", retry_after_s=1)

    def submit(self, item: Item) -> Awaitable[Result]:
        self.require_room(count := self._count(item))
        self._queued += count
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._waiting.append((item, future, count))
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._drain())
        return future

    async def close(self) -> None:
        if self._task:
            await self._task

    async def _drain(self) -> None:
        while batch := self._take():
            try:
                results = await self._run([item for item, _ in batch])
            except Exception as error:
                results = [error] * len(batch)
            for (_, future), result in zip(batch, results, strict=True):
                if future.cancelled():
                    continue
                if isinstance(result, Exception):
                    future.set_exception(result)
                else:
                    future.set_result(result)

    def _take(self) -> list[tuple[Item, asyncio.Future[Result]]]:
        batch: list[tuple[Item, asyncio.Future[Result]]] = []
        room = self._limit
        while self._waiting:
            item, future, count = self._waiting[0]
            if not future.cancelled():
                room -= self._weigh(item)
                if batch and room < 0:
                    break
                batch.append((item, future))
            self._waiting.popleft()
            self._queued -= count
        return batch


async def as_one_batch(
    run: Callable[[list[Item]], Awaitable[Sequence[Result]]], parts: Sequence[Sequence[Item]]
) -> list[list[Result]]:
    """Run the items of several callers together, and give each caller the results of its own items."""
    results = iter(await run(list(chain(*parts))))
    return [list(islice(results, len(part))) for part in parts]
