"""A running process: any of the receiver, the API and a worker, started in order and drained in reverse."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import structlog
from redis.asyncio import Redis
from redis.exceptions import AuthenticationError
from starlette.routing import BaseRoute, Mount
from starlette.types import ASGIApp, Receive, Scope, Send

from services.api.app import api_routes, with_cors
from services.console import console_routes
from services.http.server import Server
from services.http.web import ALIVE, App, error_response
from services.process.monitoring import metrics_route, store_health_routes
from services.receiver.webhook import Receiver
from shared.config.settings import ApiSettings, CoreSettings, ReceiverSettings
from shared.core.clock import Clock
from shared.core.errors import ConfigError, Unavailable
from shared.notifications.sender import Sender
from shared.postgres.background import repeat
from shared.postgres.database import is_outage
from shared.redis.client import REDIS_ERRORS, open_redis, redis_is_read_only
from shared.redis.live import Listener
from shared.redis.owner import require_own_redis
from shared.redis.pool import SentinelRefused
from shared.runtime import Runtime, open_runtime
from shared.subscriptions.prices import not_set_up
from shared.subscriptions.unlisted import UNLISTED_FIX, describe_unlisted, unlisted_prices
from workers.worker import Worker

log = structlog.get_logger()


@dataclass(frozen=True, slots=True)
class Roles:
    receiver: ReceiverSettings | None = None
    core: CoreSettings | None = None  # for the API and for a worker
    api: ApiSettings | None = None
    worker: bool = False
    makes_prices: bool = False  # the caller will create the Stripe prices, so do not warn that they are missing

    @property
    def redis_url(self) -> str:
        settings = self.receiver or self.core
        assert settings is not None
        return settings.redis_url


def listen(host: str, port: int) -> socket.socket:
    try:
        sock = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=4096
        )
    except OSError as error:
        raise ConfigError(f"Cannot listen on {host}:{port}: {error.strerror}") from None
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it; only uvloop would set it
    return sock


@asynccontextmanager
async def running(
    roles: Roles,
    public: socket.socket | None = None,
    private: socket.socket | None = None,
    *,
    clock: Clock | None = None,
    extra_routes: Sequence[BaseRoute] = (),
) -> AsyncIterator[Runtime | None]:
    """Serve the roles on `public`, and health and metrics on `private`, for as long as the block runs."""
    async with AsyncExitStack() as stack:
        redis = await stack.enter_async_context(open_redis(roles.redis_url))
        await _check_redis(redis)
        routes: list[BaseRoute] = [Receiver(roles.receiver, redis).route] if roles.receiver else []
        runtime = listener = None
        if roles.core:
            runtime = await _open_when_possible(stack, roles.core, clock, routes, (public, private))
            await _keep_redis(runtime)
            await stack.enter_async_context(in_background(repeat(partial(_keep_redis, runtime))))
            if (lack := not_set_up(runtime.catalog)) and not roles.makes_prices:
                log.warning(f"{lack} Run `creditd setup`.")
            await _warn_of_unlisted_prices(runtime)
        health = store_health_routes(redis, runtime)
        if runtime and roles.api:
            listener = Listener(redis)
            await stack.enter_async_context(in_background(listener.run()))
            routes += [*api_routes(runtime, roles.api, listener), *console_routes(runtime, roles.api.key_prefix)]
        if private:
            app = App([*health, metrics_route(redis, runtime)])
            await stack.enter_async_context(serving(app, private))
        if public:
            app = App([*routes, *health, *extra_routes])
            await stack.enter_async_context(serving(with_cors(app, roles.api) if roles.api else app, public))
        if runtime and roles.worker:  # stops before the server, as the worker may be calling a sandbox on that server
            worker = Worker(runtime)
            await stack.enter_async_context(in_background(worker.work(), worker.stop))
            if runtime.settings.notify:
                sender = Sender(runtime.pool, runtime.settings.notify)
                await stack.enter_async_context(in_background(sender.work(), sender.stop))
        if listener:
            stack.callback(listener.dismiss)  # ends long polls, which would hold up the server's draining
        log.info("started", port=public.getsockname()[1] if public else None, worker=roles.worker)
        for sock in filter(None, (public, private)):
            sock.close()  # each server has its own copy, so a port closes as soon as its server stops
        stack.callback(log.info, "stopping")
        yield runtime
    log.info("stopped")


async def _check_redis(redis: Redis) -> None:
    try:
        await redis.ping()
    except SentinelRefused:
        raise ConfigError("Sentinel refuses REDIS_URL: check its sentinel_password and sentinel_username.") from None
    except AuthenticationError:
        raise ConfigError("Redis refuses the user name or password in REDIS_URL.") from None
    except REDIS_ERRORS as error:
        if "DB index" in str(error):
            raise ConfigError("Redis does not have the database number in REDIS_URL.") from None
        log.warning("Redis cannot be reached yet: check REDIS_URL", error=str(error))


async def _keep_redis(runtime: Runtime) -> None:
    """Check Redis's role and owner. Repeated, as Redis may be down at first, fail over, be wiped or change owner."""
    with suppress(*REDIS_ERRORS):
        # Reconnects if Redis is a replica, which would accept our announcements but not pass them to other servers.
        await redis_is_read_only(runtime.redis)
        await require_own_redis(runtime.redis, runtime.installation)


async def _warn_of_unlisted_prices(runtime: Runtime) -> None:
    try:
        if prices := await unlisted_prices(runtime.pool, runtime.catalog):
            log.warning(f"{describe_unlisted(prices)} {UNLISTED_FIX}")
    except Exception as error:
        if not is_outage(error):
            raise
        log.warning("the catalog was not compared with the subscriptions", error=str(error) or repr(error))


async def _open_when_possible(
    stack: AsyncExitStack,
    settings: CoreSettings,
    clock: Clock | None,
    routes: Sequence[BaseRoute],
    sockets: Sequence[socket.socket | None],
) -> Runtime:
    """Open the runtime, retrying while Postgres is down. Meanwhile, accept webhooks and report alive but not ready."""
    async with AsyncExitStack() as meanwhile:
        unserved = [sock for sock in sockets if sock]
        while True:
            try:
                return await stack.enter_async_context(open_runtime(settings, clock))
            except Exception as error:
                if not is_outage(error):
                    raise
                log.warning("Postgres cannot be reached yet: check DATABASE_URL", error=str(error) or repr(error))
            while unserved:
                app = App([*routes, ALIVE, Mount("", _starting)])
                await meanwhile.enter_async_context(serving(app, unserved.pop()))
            await asyncio.sleep(1)


async def _starting(scope: Scope, receive: Receive, send: Send) -> None:
    await error_response(Unavailable("not_ready", "Cannot reach Postgres."))(scope, receive, send)


@asynccontextmanager
async def serving(app: ASGIApp, sock: socket.socket) -> AsyncIterator[None]:
    server = Server(app)
    async with in_background(server.serve([sock.dup()]), server.stop):
        yield


@asynccontextmanager
async def in_background(work: Coroutine[Any, Any, None], stop: Callable[[], None] | None = None) -> AsyncIterator[None]:
    """Run `work` during the block. If `work` ends first, cancel the block and raise any error from `work`."""
    owner, task = asyncio.current_task(), asyncio.create_task(work)
    assert owner is not None

    def interrupt(_task: object) -> None:
        owner.cancel()

    task.add_done_callback(interrupt)
    try:
        yield
    finally:
        task.remove_done_callback(interrupt)
        (stop or task.cancel)()
        await asyncio.wait([task])
        with suppress(asyncio.CancelledError):
            task.result()
