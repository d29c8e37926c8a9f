"""What every HTTP server here has: problem answers, bounded bodies, latency metrics and health routes."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import cache
from http import HTTPMethod, HTTPStatus

import msgspec
import structlog
from prometheus_client import Histogram
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, HTTPConnection, Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from shared import metrics
from shared.database import is_outage
from shared.errors import Invalid, Problem, TooLarge, Unavailable
from shared.text import storable

log = structlog.get_logger()

Probe = Callable[[], Awaitable[object]]

_PROBE_TIMEOUT_S = 2

encode_json = msgspec.json.Encoder(decimal_format="number").encode


class ProblemDetails(msgspec.Struct):
    """An error, as in RFC 9457. `code` is stable and `detail` names the cause."""

    type: str
    title: str
    status: int
    code: str
    detail: str


def json_response(content: object, status: int = 200) -> Response:
    return Response(encode_json(content), status, media_type="application/json")


def problem_response(
    status: int, code: str, detail: str, headers: Mapping[str, str] | None = None, extra: Mapping[str, str] = {}
) -> Response:
    details = ProblemDetails("about:blank", HTTPStatus(status).phrase, status, code, storable(detail[:1000]))
    return Response(
        encode_json({**msgspec.structs.asdict(details), **extra}), status, headers, "application/problem+json"
    )


def as_problem(error: Exception) -> Problem:
    if isinstance(error, Problem):
        return error
    if is_outage(error):
        log.warning("request refused in an outage", error=f"{type(error).__name__}: {error}")
        return Unavailable("database_unavailable", "Postgres is not answering. It is safe to try again.")
    log.error("request failed", exc_info=error)
    return Problem("internal_error", "creditd failed. The cause is in its log.")


def error_response(error: Exception) -> Response:
    problem = as_problem(error)
    headers = {"WWW-Authenticate": "Bearer"} if problem.status == 401 else {}
    if problem.retry_after_s:
        headers["Retry-After"] = str(problem.retry_after_s)
    return problem_response(problem.status, problem.code, problem.detail, headers, problem.extra)


async def read_body(request: Request, limit_bytes: int) -> bytes:
    """The body, refused as soon as it is known to be too large, with or without a Content-Length."""
    chunks, size = [], int(request.headers.get("content-length", 0))
    if size <= limit_bytes:
        size = 0
        try:
            async for chunk in request.stream():
                chunks.append(chunk)
                if (size := size + len(chunk)) > limit_bytes:
                    break
        except ClientDisconnect:
            raise Invalid("incomplete_body", "The connection closed before the body was complete.") from None
    if size > limit_bytes:
        raise TooLarge("body_too_large", f"The body must be at most {limit_bytes // 1024} KiB.")
    return b"".join(chunks)


async def reachable(probes: Mapping[str, Probe]) -> dict[str, bool]:
    async def passes(probe: Probe) -> bool:
        try:
            await asyncio.wait_for(probe(), _PROBE_TIMEOUT_S)
        except Exception:
            return False
        return True

    return dict(zip(probes, await asyncio.gather(*map(passes, probes.values())), strict=True))


def health_routes(probes: Mapping[str, Probe]) -> list[BaseRoute]:
    async def alive(_request: Request) -> Response:
        return json_response({"status": "ok"})

    async def ready(_request: Request) -> Response:
        if down := [name for name, up in (await reachable(probes)).items() if not up]:
            return error_response(Unavailable("not_ready", f"Cannot reach {' and '.join(down)}."))
        return json_response({"status": "ok"})

    return [Route("/healthz", alive), Route("/readyz", ready)]


def create_app(routes: Sequence[BaseRoute], middleware: Sequence[Middleware] = ()) -> Starlette:
    app = Starlette(
        routes=routes,
        middleware=[Middleware(_Timed), *middleware],
        exception_handlers={HTTPException: _no_such_route},
    )
    app.router.redirect_slashes = False  # Stripe takes a redirect for a failure, and a 404 says why
    return app


async def _no_such_route(connection: HTTPConnection, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    code = HTTPStatus(error.status_code).name.lower()
    detail = f"There is no route for {connection.scope.get('method', 'a WebSocket at')} {connection.scope['path']}."
    return problem_response(error.status_code, code, detail, error.headers)


class _Timed:
    """Measures the time to each answer's first byte, by the route's pattern and never the path itself."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started = time.perf_counter()

        def timed_send(message: Message) -> Awaitable[None]:
            if message["type"] == "http.response.start":
                method = scope["method"] if scope["method"] in HTTPMethod.__members__ else "other"
                route = getattr(scope.get("route"), "path", "unknown")
                _histogram(method, route, message["status"]).observe(time.perf_counter() - started)
            return send(message)

        await self._app(scope, receive, timed_send)


@cache
def _histogram(method: str, route: str, status: int) -> Histogram:
    return metrics.REQUEST_SECONDS.labels(method, route, status)
