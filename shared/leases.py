"""Leases let processes take turns at work that calls Stripe, holding no transaction or connection."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from uuid import uuid4

from shared.database import Pool
from shared.errors import StripeFailed, Unavailable

_WORK_S = 50
_LEASE_S = 60  # outlasts the work; all that a crashed holder can block others for
_WAIT_S = 30


@asynccontextmanager
async def lease(pool: Pool, name: str) -> AsyncIterator[None]:
    holder = uuid4()
    deadline = time.monotonic() + _WAIT_S
    while not await pool.fetchval(
        """INSERT INTO leases (name, holder, expires_at) VALUES ($1, $2, now() + make_interval(secs => $3))
           ON CONFLICT (name) DO UPDATE SET holder = excluded.holder, expires_at = excluded.expires_at
           WHERE leases.expires_at < now()
           RETURNING true""",
        name,
        holder,
        _LEASE_S,
    ):
        if time.monotonic() > deadline:
            raise Unavailable("busy", "Another request for this account is still waiting for Stripe.")
        await asyncio.sleep(0.05)
    try:
        async with asyncio.timeout(_WORK_S) as limit:
            yield
    except TimeoutError:
        if limit.expired():
            raise StripeFailed("stripe_failed", f"Stripe did not finish within {_WORK_S} s.") from None
        raise
    finally:
        await pool.execute("DELETE FROM leases WHERE name = $1 AND holder = $2", name, holder)
