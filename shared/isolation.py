"""Batches tie accounts together, so they wait only briefly. Whatever stalls one is set aside and done alone."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import TypeVar

import asyncpg

from shared.batching import Batcher
from shared.database import Connection, Pool, is_outage, sweep, transaction
from shared.deadline import TIMER_EARLY_S

Item = TypeVar("Item")

LOCK_WAIT_MS = 400
PATIENT_WAIT_MS = 1500  # longer than another worker's batch takes, even on a busy machine
SHARED_S = 2  # for each statement of a batch
ALONE_S = 7  # for each statement of one item that was set aside
_WHOLE_S = 3  # more for the whole transaction
_POLL_S = 0.05
_WATCHED_AT_ONCE = 1000


class Stalled(TimeoutError):
    """A transaction was given up at one of these limits."""


class Locked(Stalled):
    pass


class TooSlow(Stalled):
    """It may also be that Postgres has stopped answering. The next thing that is asked of it will tell."""


@asynccontextmanager
async def limited(pool: Pool, *, alone: bool = False, patient: bool = False) -> AsyncIterator[Connection]:
    """A `patient` one waits longer for locks, which it may only while it has no account's: see `end_patience`."""
    limit_s, lock_ms = ALONE_S if alone else SHARED_S, PATIENT_WAIT_MS if patient else LOCK_WAIT_MS
    with _stalling(limit_s):
        async with (
            asyncio.timeout(limit_s + _WHOLE_S),
            transaction(pool, statement_ms=round(limit_s * 1000), lock_ms=lock_ms) as connection,
        ):
            yield connection


async def end_patience(connection: Connection) -> None:
    """Call this before locking accounts, as from then on their spends wait whenever this transaction does."""
    await connection.execute(f"SET LOCAL lock_timeout = {LOCK_WAIT_MS}")


@asynccontextmanager
async def briefly(pool: Pool) -> AsyncIterator[Connection]:
    """`limited`, for a batch that opens no transaction."""
    with _stalling(SHARED_S):
        async with pool.acquire() as connection, asyncio.timeout(SHARED_S):
            yield connection


@contextmanager
def _stalling(limit_s: float) -> Iterator[None]:
    started = time.monotonic()
    try:
        yield
    except asyncpg.LockNotAvailableError:
        raise Locked("another transaction holds a lock that it needs") from None
    except Exception as error:
        if is_outage(error) and time.monotonic() - started >= limit_s - TIMER_EARLY_S:
            raise TooSlow(f"it took more than {limit_s} s") from error
        raise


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
