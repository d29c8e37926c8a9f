"""Short time limits for batches, as one slow account delays all in its batch. An item that stalls is retried alone."""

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
ALONE_S = 7  # for each statement of an item that is retried alone
_WHOLE_S = 3  # added to the statement limit to give the limit for the whole transaction


class Stalled(TimeoutError):
    """A transaction was abandoned because it reached one of the limits above."""


class Locked(Stalled):
    pass


class TooSlow(Stalled):
    """The work timed out. Either it is slow or Postgres has stopped responding: the next query will show which."""


@asynccontextmanager
async def limited(pool: Pool, *, alone: bool = False, patient: bool = False) -> AsyncIterator[Connection]:
    """A transaction with time limits. `patient` waits longer for locks: call `end_patience` before locking accounts."""
    limit_s, lock_ms = ALONE_S if alone else SHARED_S, PATIENT_WAIT_MS if patient else LOCK_WAIT_MS
    with _stalling(limit_s):
        async with (
            asyncio.timeout(limit_s + _WHOLE_S),
            transaction(pool, statement_ms=round(limit_s * 1000), lock_ms=lock_ms) as connection,
        ):
            yield connection


async def end_patience(connection: Connection) -> None:
    """Restore the short lock timeout. Once this transaction locks an account, its waits delay that account's spends."""
    await connection.execute(f"SET LOCAL lock_timeout = {LOCK_WAIT_MS}")


@asynccontextmanager
async def briefly(pool: Pool) -> AsyncIterator[Connection]:
    """Like `limited`, but for a batch that opens no transaction."""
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
