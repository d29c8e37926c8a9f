"""Finding the primary among the hosts of `DATABASE_URL`.

asyncpg tries hosts one after another under a single timeout, so a frozen host would keep it from reaching the rest.
"""

import asyncio
from collections.abc import Sequence
from typing import Any
from weakref import WeakSet

import asyncpg
import structlog

from shared.postgres.pool import Link

log = structlog.get_logger()

CONNECT_TIMEOUT_S = 5
IS_READ_ONLY = "current_setting('transaction_read_only')::boolean"

_HEAD_START_S = 0.5  # how long the last known primary is tried before the other hosts are


class Primary:
    def __init__(self, dsns: Sequence[str]) -> None:
        self._dsns = dsns
        self._last = dsns[0]
        self._links: WeakSet[Link] = WeakSet()  # connections to the last known primary

    async def connect(self, **options: Any) -> Link:
        """Connect to the writable host. A single host is used unchecked, so that reads work even if it is read-only."""
        if len(self._dsns) == 1:
            link: Link = await asyncpg.connect(self._last, timeout=CONNECT_TIMEOUT_S, **options)
            return link
        dsn, link = await self._race(options)
        if dsn != self._last:
            log.info("the primary is another host of DATABASE_URL", position=self._dsns.index(dsn) + 1)
            self._last, stale, self._links = dsn, list(self._links), WeakSet()
            for each in stale:  # lets queries that are stuck on the old primary fail at once and be retried
                each.terminate()
        self._links.add(link)
        return link

    async def _race(self, options: dict[str, Any]) -> tuple[str, Link]:
        first = asyncio.create_task(_connect_if_writable(self._last, options))
        tries, winner = {first: self._last}, None
        try:
            await asyncio.wait([first], timeout=_HEAD_START_S)
            if not _has_connected(first):
                others = (dsn for dsn in self._dsns if dsn != tries[first])
                tries |= {asyncio.create_task(_connect_if_writable(dsn, options)): dsn for dsn in others}
            while not (winner := next(filter(_has_connected, tries), None)):
                if not (pending := [each for each in tries if not each.done()]):
                    raise min(filter(None, (each.exception() for each in tries)), key=_vagueness)
                await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
            return tries[winner], winner.result()
        finally:
            for loser in tries.keys() - {winner}:
                loser.cancel()
                loser.add_done_callback(_discard)


async def _connect_if_writable(dsn: str, options: dict[str, Any]) -> Link:
    """Check with a query, because the status that a pooler reports on connecting may date from before a promotion."""
    async with asyncio.timeout(CONNECT_TIMEOUT_S):
        link: Link = await asyncpg.connect(dsn, **options)
        try:
            if await link.execute(f"SELECT WHERE {IS_READ_ONLY}") == "SELECT 1":
                raise asyncpg.ReadOnlySQLTransactionError("every host that answers is read-only")
        except BaseException:
            link.terminate()
            raise
    return link


def _has_connected(attempt: asyncio.Task[Link]) -> bool:
    return attempt.done() and not attempt.cancelled() and attempt.exception() is None


def _discard(attempt: asyncio.Task[Link]) -> None:
    if _has_connected(attempt):
        attempt.result().terminate()


def _vagueness(error: BaseException) -> tuple[bool, bool]:
    """Sort key for the most useful error to report: a refusal by Postgres, then a read-only host, then no response."""
    return not isinstance(error, asyncpg.PostgresError), isinstance(error, asyncpg.ReadOnlySQLTransactionError)
