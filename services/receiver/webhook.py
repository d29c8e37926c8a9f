"""The webhook route. It answers 200 only once Redis has the event."""

import structlog
from redis.asyncio import Redis
from starlette.requests import Request
from starlette.responses import Response

from services.http.web import endpoint, error_response, read_body
from shared.config.settings import ReceiverSettings
from shared.core import metrics
from shared.core.batching import Batcher
from shared.core.errors import Problem, Unavailable
from shared.gateway.reading import read_envelope
from shared.gateway.signature import verify_signature
from shared.inbox.delivery import Delivery
from shared.inbox.queue import BacklogFull, Queue
from shared.redis.client import REDIS_ERRORS

log = structlog.get_logger()

WEBHOOK_PATH = "/api/payments/webhook"
MAX_BODY_BYTES = 2 * 2**20

_MAX_JOB_BYTES = 250 * 1024
_LEAST_WEIGHT = 2048  # so that a job holds at most 125 events, however small


class Receiver:
    def __init__(self, settings: ReceiverSettings, redis: Redis) -> None:
        self._settings = settings
        self._queue = Queue(redis)
        self._batcher: Batcher[Delivery, None] = Batcher(
            self._enqueue, limit=_MAX_JOB_BYTES, weigh=lambda delivery: max(len(delivery.packed), _LEAST_WEIGHT)
        )
        self.route = endpoint(WEBHOOK_PATH, self._receive, ["POST"], when_late=_answer_late)

    async def _receive(self, request: Request) -> Response:
        try:
            body = await read_body(request, MAX_BODY_BYTES)
            verify_signature(body, request.headers.get("stripe-signature", ""), self._settings.webhook_secrets)
            await self._batcher.submit(Delivery.of(*read_envelope(body), body))
        except Problem as problem:
            metrics.WEBHOOKS.labels(problem.code).inc()
            log.warning("webhook refused", code=problem.code, detail=problem.detail)
            raise
        return Response(b'{"received":true}', media_type="application/json")

    async def _enqueue(self, deliveries: list[Delivery]) -> list[None]:
        try:
            await self._queue.put(deliveries, self._settings.max_backlog_bytes)
        except BacklogFull:
            raise Unavailable("backlog_full", "The backlog is at its bound.", retry_after_s=60) from None
        except REDIS_ERRORS as error:
            log.warning("receiver cannot write to Redis", error=str(error))
            raise Unavailable("queue_unavailable", "Redis did not take the event.") from None
        metrics.WEBHOOKS.labels("queued").inc(len(deliveries))
        log.info("events queued", event_ids=[delivery.id for delivery in deliveries])
        return [None] * len(deliveries)


def _answer_late(_request: Request) -> Response:
    problem = Unavailable("queue_unavailable", "Redis did not take the event in time.")
    metrics.WEBHOOKS.labels(problem.code).inc()
    return error_response(problem)
