"""One view of the database for reading whole tables, as no other statement of a server does."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

import asyncpg

from shared.core.errors import Unavailable
from shared.postgres.pool import Connection, Pool

_FOR_SCANS = """
SET LOCAL statement_timeout = {statement_ms};
SET LOCAL idle_in_transaction_session_timeout = '60s';
SET LOCAL enable_seqscan = on;
SET LOCAL plan_cache_mode = force_custom_plan;
SET LOCAL work_mem = '64MB';
SET LOCAL jit = off
"""


class TooLong(Unavailable):
    pass


class Snapshot(NamedTuple):
    connection: Connection
    ends_at_s: float  # on the monotonic clock

    async def scan(self, query: str, *arguments: object) -> list[asyncpg.Record]:
        """Within the time that is left. If Postgres cancels it, the snapshot can still end well."""
        left_ms = max(1, round((self.ends_at_s - time.monotonic()) * 1000))
        await self.connection.execute(f"SAVEPOINT scan; SET LOCAL statement_timeout = {left_ms}")
        try:
            return await self.connection.fetch(query, *arguments, timeout=left_ms / 1000 + 1)
        except asyncpg.QueryCanceledError:
            await self.connection.execute("ROLLBACK TO scan")
            raise

    def with_time(self, within_s: int) -> "Snapshot":
        return Snapshot(self.connection, time.monotonic() + within_s)


@asynccontextmanager
async def open_snapshot(pool: Pool, within_s: int) -> AsyncIterator[Snapshot]:
    ends_at_s = time.monotonic() + within_s
    try:
        async with pool.acquire() as connection, connection.transaction(isolation="repeatable_read", readonly=True):
            await connection.execute(_FOR_SCANS.format(statement_ms=within_s * 1000))
            yield Snapshot(connection, ends_at_s)
    except asyncpg.QueryCanceledError:
        raise TooLong("database_unavailable", f"Working out the figures takes more than {within_s} s.") from None
