"""asyncpg's pool, extended to drop connections to a server that has frozen or is no longer the primary."""

import asyncio
import time
from contextlib import suppress
from types import TracebackType
from typing import TYPE_CHECKING, Any, TypeAlias

import asyncpg
from asyncpg.transaction import Transaction

if TYPE_CHECKING:
    Pool: TypeAlias = asyncpg.Pool[asyncpg.Record]
    Connection: TypeAlias = asyncpg.pool.PoolConnectionProxy[asyncpg.Record]
    Link: TypeAlias = asyncpg.Connection[asyncpg.Record]
else:
    Pool, Connection, Link = asyncpg.Pool, asyncpg.Connection, asyncpg.Connection

ROLLBACK_TIMEOUT_S = 2
INTERRUPTIONS = (asyncio.CancelledError, TimeoutError)

_RENEWAL_GAP_S = 1  # a server that stays read-only must not get a new connection for every query


class PromptConnection(Link):
    """Closes without waiting for the server, and leaves the rollback of an interrupted transaction to the pool."""

    async def close(self, *, timeout: float | None = None) -> None:  # noqa: ASYNC109
        self.terminate()

    def transaction(self, *, isolation: Any = None, readonly: bool = False, deferrable: bool = False) -> Transaction:
        kind = Transaction if self.is_in_transaction() else _PromptTransaction
        return kind(self, isolation, readonly, deferrable)


class _PromptTransaction(Transaction):
    async def __aexit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if not isinstance(error, INTERRUPTIONS):
            await super().__aexit__(kind, error, traceback)


class PromptPool(Pool):
    """Queries on the pool itself go through `acquire` too."""

    def __init__(self, *, wait_s: float, pooled: bool, keeps_settings: bool = False, **options: Any) -> None:
        super().__init__(
            min_size=0,
            max_queries=50_000,
            max_inactive_connection_lifetime=300,
            loop=None,
            connection_class=PromptConnection,
            record_class=asyncpg.Record,
            **options,
        )
        self.keeps_settings = keeps_settings
        self._wait_s = wait_s
        self._pooled = pooled
        self._renewed_at = 0.0
        self._recoveries: set[asyncio.Task[None]] = set()

    def acquire(self, *, timeout: float | None = None) -> Any:
        return _Loan(self, timeout or self._wait_s)

    async def renew(self) -> None:
        """Reopen every connection before its next use, because the host name may point to a new primary."""
        if time.monotonic() - self._renewed_at >= _RENEWAL_GAP_S:
            self._renewed_at = time.monotonic()
            await self.expire_connections()

    async def shut(self) -> None:
        """Close the pool, allowing up to `ROLLBACK_TIMEOUT_S` for the server to cancel interrupted queries."""
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(ROLLBACK_TIMEOUT_S):
                    await self.close()
        finally:
            self.terminate()
            await asyncio.gather(*self._recoveries, return_exceptions=True)

    async def lend(self, wait_s: float) -> Connection:
        async with asyncio.timeout(wait_s):
            return await super().acquire()

    async def take_back(self, connection: Connection, error: BaseException | None) -> None:
        if error is None:
            if self._turned_read_only(connection):
                await self.renew()
            await self.release(connection)
            return
        recovery = asyncio.create_task(self._recover(connection))
        self._recoveries.add(recovery)
        recovery.add_done_callback(self._recoveries.discard)
        if isinstance(error, asyncpg.ReadOnlySQLTransactionError | TimeoutError):
            await self.renew()
        if not isinstance(error, INTERRUPTIONS):  # wait for the rollback, or a quick retry would block on its own locks
            await asyncio.shield(recovery)

    def _turned_read_only(self, connection: Connection) -> bool:
        """Use the status that Postgres pushes to us. Ignored behind a pooler, which may report another server's."""
        try:
            settings = connection.get_settings()
        except asyncpg.InterfaceError:  # the connection was lost after its last query
            return False
        return not self._pooled and getattr(settings, "default_transaction_read_only", None) == "on"

    async def _recover(self, connection: Connection) -> None:
        try:
            async with asyncio.timeout(ROLLBACK_TIMEOUT_S):
                await connection.execute("ROLLBACK")  # asyncpg first waits for any cancelled query to end
                await self.release(connection)
        except Exception:
            drop(connection)
            await self.renew()


def drop(connection: Connection) -> None:
    """Close a connection without a wait, which also frees its place in the pool."""
    with suppress(asyncpg.InterfaceError):  # the connection is already closed or released
        connection.terminate()


class _Loan:
    """The result of `acquire`. It can be awaited, or used with `async with`, which reports any error to the pool."""

    def __init__(self, pool: PromptPool, wait_s: float) -> None:
        self._pool = pool
        self._wait_s = wait_s

    def __await__(self) -> Any:
        return self._pool.lend(self._wait_s).__await__()

    async def __aenter__(self) -> Connection:
        self._connection = await self._pool.lend(self._wait_s)
        return self._connection

    async def __aexit__(self, _kind: object, error: BaseException | None, _traceback: TracebackType | None) -> None:
        await self._pool.take_back(self._connection, error)
