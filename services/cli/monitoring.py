"""`/metrics`, with its gauges read from Redis and Postgres on each scrape."""

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from redis.asyncio import Redis
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from services.web import Probe, reachable
from shared import metrics
from shared.events.inbox import count_unsettled
from shared.queue import Queue
from shared.runtime import Runtime


def metrics_route(redis: Redis, runtime: Runtime | None) -> Route:
    queue = Queue(redis)

    async def read_backlog() -> None:
        backlog = await queue.backlog()
        metrics.BACKLOG_EVENTS.set(backlog.events)
        metrics.BACKLOG_BYTES.set(backlog.bytes)
        metrics.BACKLOG_AGE_SECONDS.set(backlog.oldest_age_s)

    async def read_inbox() -> None:
        assert runtime is not None
        for status, count in (await count_unsettled(runtime.pool)).items():
            metrics.UNSETTLED_EVENTS.labels(status).set(count)

    readers: dict[str, Probe] = {"redis": read_backlog} | ({"postgres": read_inbox} if runtime else {})

    async def scrape(_request: Request) -> Response:
        """A store that is down keeps its last figures, and says so in `creditd_dependency_up`."""
        for store, up in (await reachable(readers)).items():
            metrics.DEPENDENCY_UP.labels(store).set(up)
        return Response(generate_latest(), media_type=CONTENT_TYPE_LATEST)

    return Route("/metrics", scrape)
