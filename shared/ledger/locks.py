"""Finding out which accounts another transaction has locked, and working around them."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from typing import TypeVar

from shared.core.batching import Batcher
from shared.postgres.database import sweep
from shared.postgres.isolation import Stalled
from shared.postgres.pool import Pool

Item = TypeVar("Item")

_POLL_S = 0.05
_WATCHED_AT_ONCE = 1000


async def find_locked(pool: Pool, accounts: Collection[str]) -> dict[str, str]:
    """The accounts whose rows are locked at this moment, each with the id of the transaction that holds the lock."""
    rows = await pool.fetch(
        """SELECT id, xmax::text FROM accounts WHERE id = ANY($1)
           AND id <> ALL(ARRAY(SELECT id FROM accounts WHERE id = ANY($1) FOR NO KEY UPDATE SKIP LOCKED))""",
        list(accounts),
    )
    return {row[0]: row[1] for row in rows}


class LockWatch:
    """Waits for account locks without holding a connection. All waiters share one polling query at a time."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._holders: Batcher[str, str | None] = Batcher(self._find_holders, limit=_WATCHED_AT_ONCE)

    async def comes_free(self, account: str, within_s: float) -> bool:
        """Whether the current holder releases the lock in time. A new holder counts too: the account is just busy."""
        ends_at, first = time.monotonic() + within_s, await self._holders.submit(account)
        while first is not None and time.monotonic() < ends_at:
            await asyncio.sleep(_POLL_S)
            if await self._holders.submit(account) != first:
                return True
        return first is None

    async def close(self) -> None:
        await self._holders.close()

    async def _find_holders(self, accounts: list[str]) -> list[str | None]:
        return list(map((await find_locked(self._pool, accounts)).get, accounts))


async def sweep_around_stalls(
    pool: Pool, run: Callable[[Sequence[Item], bool], Awaitable[object]], items: Sequence[tuple[str, Item]]
) -> bool:
    """Call `run(items, alone)` for background work on (account, item) pairs. Returns True if any item was done.

    If the batch stalls, each item is retried alone. Items of locked accounts are left for the next sweep.
    """
    try:
        await sweep(lambda part: run(part, False), [item for _, item in items])
    except Stalled:
        locked, done = await find_locked(pool, {account for account, _ in items}), False
        for item in (item for account, item in items if account not in locked):
            with suppress(Stalled):
                await run([item], True)
                done = True
        return done
    return bool(items)
