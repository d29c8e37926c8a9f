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
    """Those whose rows are locked at this moment, each with the transaction that has it."""
    rows = await pool.fetch(
        """SELECT id, xmax::text FROM accounts WHERE id = ANY($1)
           AND id <> ALL(ARRAY(SELECT id FROM accounts WHERE id = ANY($1) FOR NO KEY UPDATE SKIP LOCKED))""",
        list(accounts),
    )
    return {row[0]: row[1] for row in rows}


class LockWatch:
    """Waits for accounts' locks, holding no connection. However many are waited for, one query at a time asks."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._holders: Batcher[str, str | None] = Batcher(self._find_holders, limit=_WATCHED_AT_ONCE)

    async def comes_free(self, account: str, within_s: float) -> bool:
        """Whether its lock is let go in time. A busy account's passes from hand to hand."""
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
    """Routine work, for pairs of an account and an item. `run` is told whether it runs alone.

    An item whose account is locked is left for the next sweep. True if any was done.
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
