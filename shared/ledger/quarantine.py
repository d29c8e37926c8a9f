"""Accounts that have stalled a batch. Each gets its own queue until one of its batches completes."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

from shared.core.batching import Batcher, as_one_batch
from shared.core.deadline import REQUEST_S
from shared.core.errors import Unavailable
from shared.ledger.locks import LockWatch, find_locked
from shared.postgres.database import isolating
from shared.postgres.isolation import Locked, Stalled, TooSlow
from shared.postgres.pool import Pool

Item = TypeVar("Item")
Result = TypeVar("Result")

Execute = Callable[[bool, Sequence[Item]], Awaitable[Sequence[Result | Exception]]]
# A request's items travel together, and so keep their order.
AccountQueue = Batcher[Sequence[Item], list[Result | Exception]]

MAX_LOCKED_S = 6  # how long a command waits for a locked account
MAX_WAIT_S = REQUEST_S - 1  # the limit on all waiting, which leaves a request time to answer for its other accounts

_MAX_BATCH = 1000
_AT_ONCE = 2  # connections for accounts known to stall (culprits), and as many for those that only may (suspects)


class Quarantine(Generic[Item, Result]):
    def __init__(self, pool: Pool, execute: Execute[Item, Result]) -> None:
        self._pool = pool
        self._execute = execute
        self._locks = LockWatch(pool)
        self._culprits, self._suspects = asyncio.Semaphore(_AT_ONCE), asyncio.Semaphore(_AT_ONCE)
        self.queues: WeakValueDictionary[str, AccountQueue[Item, Result]] = WeakValueDictionary()

    async def take_in(self, accounts: Collection[str], stall: Stalled) -> dict[str, AccountQueue[Item, Result]]:
        """Quarantine the locked accounts of a stalled batch, and return their queues.

        If no account is locked, quarantine them all, so that each is retried separately to find the slow one.
        """
        locked = await find_locked(self._pool, accounts) if isinstance(stall, Locked) else ()
        is_suspect = not locked and len(accounts) > 1
        return {
            account: self.queues.setdefault(
                account, Batcher(partial(self._run, account, is_suspect), limit=_MAX_BATCH, weigh=len, count=len)
            )
            for account in locked or accounts
        }

    async def submit(
        self, queue: AccountQueue[Item, Result], items: Sequence[Item], asked_at_s: float
    ) -> list[Result | Exception]:
        gives_up_at_s = time.monotonic() + MAX_LOCKED_S
        try:
            async with asyncio.timeout(asked_at_s + MAX_WAIT_S - time.monotonic()):
                while time.monotonic() < gives_up_at_s:
                    with suppress(Locked):
                        return await queue.submit(items)
        except TimeoutError:
            raise Unavailable("database_unavailable", "Postgres took too long. It is safe to try again.") from None
        raise Unavailable("account_busy", "Another transaction has this account locked. It is safe to try again.")

    async def close(self) -> None:
        for queue in list(self.queues.values()):
            await queue.close()
        await self._locks.close()

    async def _run(self, account: str, is_suspect: bool, parts: list[Sequence[Item]]) -> list[list[Result | Exception]]:
        if not await self._locks.comes_free(account, within_s=1):
            raise Locked
        results = await as_one_batch(partial(self._try, is_suspect), parts)
        self.queues.pop(account, None)
        return results

    async def _try(self, is_suspect: bool, items: Sequence[Item]) -> list[Result | Exception]:
        """Try a suspect with the short time limit first, so that healthy accounts never wait behind a slow one."""
        if is_suspect:
            with suppress(TooSlow):
                async with self._suspects:
                    return await isolating(partial(self._execute, False), items)
        async with self._culprits:
            return await isolating(partial(self._execute, True), items)
