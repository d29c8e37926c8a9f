"""`/readyz` and `/metrics`, which ask Redis and Postgres afresh each time."""

import asyncio
from functools import partial

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from redis.asyncio import Redis
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route

from services.http.web import ALIVE, Probe, error_response, json_response, reachable
from shared.core import metrics
from shared.core.errors import Unavailable
from shared.flows.closing import count_late_payments
from shared.inbox.queue import Queue
from shared.inbox.store import count_unsettled
from shared.notifications import store as outbox
from shared.postgres.database import postgres_is_read_only
from shared.recovery.marks import read_marks
from shared.recovery.tasks import count_overdue
from shared.redis.client import redis_is_read_only
from shared.runtime import Runtime
from shared.topups.store import count_stalled, read_refusals


async def _read_only(redis: Redis, runtime: Runtime | None) -> dict[str, bool | None]:
    """Whether each store that the process uses is read-only. None for a store that cannot be reached."""
    checks = {"Redis": partial(redis_is_read_only, redis)}
    if runtime:
        checks["Postgres"] = partial(postgres_is_read_only, runtime.pool)
    found: dict[str, bool | None] = dict.fromkeys(checks)

    async def check(store: str) -> None:
        found[store] = await checks[store]()

    await reachable({store: partial(check, store) for store in checks})
    return found


def store_health_routes(redis: Redis, runtime: Runtime | None) -> list[BaseRoute]:
    async def ready(_request: Request) -> Response:
        found = await _read_only(redis, runtime)
        down = [store for store, read_only in found.items() if read_only is None]
        faults = [f"Cannot reach {' and '.join(down)}."] if down else []
        faults += [f"{store} is read-only." for store, read_only in found.items() if read_only]
        return error_response(Unavailable("not_ready", " ".join(faults))) if faults else json_response({"status": "ok"})

    return [ALIVE, Route("/readyz", ready)]


def metrics_route(redis: Redis, runtime: Runtime | None) -> Route:
    queue = Queue(redis)

    async def read_backlog() -> None:
        backlog = await queue.backlog()
        metrics.BACKLOG_EVENTS.set(backlog.events)
        metrics.BACKLOG_BYTES.set(backlog.bytes)
        metrics.BACKLOG_AGE_SECONDS.set(backlog.oldest_age_s)

    async def read_postgres() -> None:
        assert runtime is not None
        metrics.LOST_WRITES.set((await read_marks(runtime.pool)).is_halted)
        for status, count in (await count_unsettled(runtime.pool)).items():
            metrics.UNSETTLED_EVENTS.labels(status).set(count)
        metrics.LATE_PAYMENTS.set(await count_late_payments(runtime.pool))
        metrics.STALLED_TOP_UPS.set(await count_stalled(runtime.pool))
        refused, _ = await read_refusals(runtime.pool)
        metrics.REFUSED_TOP_UPS.set(refused)
        metrics.OVERDUE_STRIPE_TASKS.set(await count_overdue(runtime.pool, runtime.clock.now()))
        unsent = await outbox.read_backlog(runtime.pool)
        metrics.UNSENT_NOTIFICATIONS.labels("pending").set(unsent.pending)
        metrics.UNSENT_NOTIFICATIONS.labels("failed").set(unsent.failed)
        metrics.UNSENT_AGE_SECONDS.set(unsent.oldest_s)

    readers: dict[str, Probe] = {"redis": read_backlog} | ({"postgres": read_postgres} if runtime else {})

    async def scrape(_request: Request) -> Response:
        """If a store is down, its gauges keep their last values and `creditd_dependency_up` is 0."""
        reached, read_only = await asyncio.gather(reachable(readers), _read_only(redis, runtime))
        for store, up in reached.items():
            metrics.DEPENDENCY_UP.labels(store).set(up)
        for store, refuses in read_only.items():
            metrics.STORE_READ_ONLY.labels(store.lower()).set(bool(refuses))
        return Response(generate_latest(), media_type=CONTENT_TYPE_LATEST)

    return Route("/metrics", scrape)
