"""Leases let one process at a time do slow work, such as calling Stripe, with no transaction or connection held."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from uuid import UUID, uuid4

import structlog

from shared.core.deadline import detached, paused, within
from shared.core.errors import StripeFailed, Unavailable
from shared.postgres.pool import Pool

log = structlog.get_logger()

_WORK_S = 50
_LEASE_S = 60  # longer than `_WORK_S`; also the longest that a crashed holder can block others
_WAIT_S = 30
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.05, 0.25
_RELEASE_WAIT_S = 0.5


_TAKE = """
INSERT INTO leases (name, holder, expires_at) VALUES ($1, $2, now() + make_interval(secs => $3))
ON CONFLICT (name) DO UPDATE SET holder = excluded.holder, expires_at = excluded.expires_at
WHERE leases.expires_at < now()
RETURNING true
"""


@asynccontextmanager
async def lease(pool: Pool, name: str) -> AsyncIterator[None]:
    """Wait up to `_WAIT_S` for the lease, then hold it while the block calls Stripe for at most `_WORK_S`."""
    async with _holder(pool, name) as holder:
        await _take(pool, name, holder)
        try:
            async with asyncio.timeout(_WORK_S) as limit:
                yield
        except TimeoutError:
            if limit.expired():
                raise StripeFailed("stripe_failed", f"Stripe did not finish within {_WORK_S} s.") from None
            raise


@asynccontextmanager
async def lease_if_free(pool: Pool, name: str, for_s: int) -> AsyncIterator[bool]:
    async with _holder(pool, name) as holder:
        yield bool(await pool.fetchval(_TAKE, name, holder, for_s))


@asynccontextmanager
async def _holder(pool: Pool, name: str) -> AsyncIterator[UUID]:
    """Release the lease on exit. Take it inside this block, because even a cancelled attempt may have acquired it."""
    holder = uuid4()
    try:
        yield holder
    finally:
        # If Postgres is slow, the release continues in the background, so it cannot hold up or fail the response.
        release, task = detached(_release(pool, name, holder)), asyncio.current_task()
        if task and not task.cancelling():
            await asyncio.wait([release], timeout=_RELEASE_WAIT_S)


async def _take(pool: Pool, name: str, holder: UUID) -> None:
    deadline, pause_s = time.monotonic() + _WAIT_S, _FIRST_PAUSE_S
    while not await pool.fetchval(_TAKE, name, holder, _LEASE_S):
        if time.monotonic() > deadline:
            raise Unavailable("busy", "Another request for this account is still waiting for Stripe.")
        with paused():  # only the sleep: the query stays under the deadline, in case Postgres is frozen
            await asyncio.sleep(pause_s)
        pause_s = min(pause_s * 1.2, _LONGEST_PAUSE_S)


async def _release(pool: Pool, name: str, holder: UUID) -> None:
    try:
        await within(pool.execute("DELETE FROM leases WHERE name = $1 AND holder = $2", name, holder))
    except Exception as error:
        log.warning("lease left to expire", name=name, error=repr(error))
