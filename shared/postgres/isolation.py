"""Batches tie accounts together, so they wait only briefly. Whatever stalls one is set aside and done alone."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import asyncpg

from shared.core.deadline import TIMER_EARLY_S
from shared.postgres.database import is_outage, transaction
from shared.postgres.pool import Connection, Pool

LOCK_WAIT_MS = 400
PATIENT_WAIT_MS = 1500  # longer than another worker's batch takes, even on a busy machine
SHARED_S = 2  # for each statement of a batch
ALONE_S = 7  # for each statement of one item that was set aside
_WHOLE_S = 3  # more for the whole transaction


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
