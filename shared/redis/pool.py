"""redis-py's pools, extended to drop connections to a server that has frozen or is no longer the primary."""

import asyncio
from typing import Any

from redis.asyncio import BlockingConnectionPool, ConnectionPool
from redis.asyncio.client import Pipeline
from redis.asyncio.connection import AbstractConnection
from redis.asyncio.sentinel import MasterNotFoundError, Sentinel, SentinelConnectionPool
from redis.exceptions import AuthenticationError
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import TimeoutError as RedisTimeoutError

from shared.redis.sentinel_url import SentinelUrl

REDIS_TIMEOUT_S = 3  # applies separately to connecting and to each reply

_SENTINEL_TIMEOUT_S = 1


class SentinelRefused(AuthenticationError):
    pass


class _MendedWrites(AbstractConnection):
    """Works around two faults in how redis-py sends a command.

    Under uvloop, writing to a connection that was just lost raises `RuntimeError`, which redis-py does not handle. On
    Python 3.11, a cancellation that arrives just as the write ends is swallowed, so a deadline would be missed.
    """

    async def send_packed_command(self, command: Any, check_health: bool = True) -> None:
        task = asyncio.current_task()
        cancellations = task.cancelling() if task else 0
        try:
            await super().send_packed_command(command, check_health)
        except RuntimeError as error:
            raise RedisConnectionError("Connection closed by server.") from error
        if task and task.cancelling() > cancellations:
            await self.disconnect(nowait=True)  # the command's reply will never be read
            raise asyncio.CancelledError


def _report_losses(pool: ConnectionPool) -> None:
    pool.connection_class = type(pool.connection_class.__name__, (_MendedWrites, pool.connection_class), {})


class ReleasingPipeline(Pipeline):
    """Always releases its connection. redis-py leaks it if UNWATCH times out, which would eventually empty the pool."""

    async def reset(self) -> None:
        try:
            await super().reset()  # type: ignore[no-untyped-call]
        finally:
            if connection := self.connection:
                self.connection, self.watching = None, False
                await connection.disconnect(nowait=True)
                await self.connection_pool.release(connection)


class RenewingPool(BlockingConnectionPool):
    """When one connection reconnects, all others do before their next use: the address may point to a new primary."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        _report_losses(self)
        self._trusted: set[AbstractConnection] = set()

    async def ensure_connection(self, connection: AbstractConnection) -> None:
        if connection.is_connected and connection in self._trusted:
            await super().ensure_connection(connection)
            return
        connection.register_connect_callback(self._connected)  # type: ignore[no-untyped-call]
        await connection.disconnect(nowait=True)
        try:
            async with asyncio.timeout(REDIS_TIMEOUT_S):
                await super().ensure_connection(connection)
        except TimeoutError:
            raise RedisTimeoutError("Timeout connecting to server") from None

    def _connected(self, connection: AbstractConnection) -> None:
        if connection in self._trusted:
            self._trusted.clear()
        self._trusted.add(connection)


class SentinelPool(SentinelConnectionPool, RenewingPool):
    def __init__(self, url: SentinelUrl, **options: Any) -> None:
        asking = {**url.sentinel_options, "socket_timeout": _SENTINEL_TIMEOUT_S}
        manager = Sentinel(url.sentinels, sentinel_kwargs=asking)  # type: ignore[no-untyped-call]
        super().__init__(url.service, manager, ssl=url.tls, **options | url.node_options)  # type: ignore[no-untyped-call]
        for sentinel in manager.sentinels:
            _report_losses(sentinel.connection_pool)
        self._asking = asyncio.Lock()  # concurrent look-ups can lose a Sentinel, as redis-py reorders its list

    async def get_master_address(self) -> tuple[str, int]:
        try:
            async with asyncio.timeout(_SENTINEL_TIMEOUT_S * (len(self.sentinel_manager.sentinels) + 1)), self._asking:
                address: tuple[str, int] = await self.sentinel_manager.discover_master(self.service_name)
        except MasterNotFoundError as error:  # this error keeps only the text of each Sentinel's error
            if "AuthenticationError" in str(error):
                raise SentinelRefused("Sentinel refuses the user name or password") from None
            raise
        if address != self.master_address:
            self.master_address = address
            self._trusted.clear()
        return address

    async def aclose(self) -> None:
        pools = [sentinel.connection_pool for sentinel in self.sentinel_manager.sentinels]
        await asyncio.gather(self.disconnect(), *(pool.disconnect() for pool in pools), return_exceptions=True)
