"""Shared by every HTTP service: error responses, body size limits, deadlines, latency metrics and health routes."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import cache
from http import HTTPMethod, HTTPStatus
from typing import TypeGuard

import msgspec
import structlog
from prometheus_client import Histogram
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Mount, Route, Router
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from shared.core import metrics
from shared.core.deadline import deadline, paused, within
from shared.core.errors import Invalid, Problem, TooLarge, Unavailable
from shared.core.text import storable
from shared.postgres.database import is_outage

log = structlog.get_logger()

Probe = Callable[[], Awaitable[object]]

_PROBE_TIMEOUT_S = 2
_METHODS = frozenset(HTTPMethod)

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


def problem_body(problem: Problem) -> dict[str, object]:
    return _details(problem.status, problem.code, problem.detail) | dict(problem.extra)


def _details(status: int, code: str, detail: str) -> dict[str, object]:
    details = ProblemDetails("about:blank", HTTPStatus(status).phrase, status, code, storable(detail[:1000]))
    return msgspec.structs.asdict(details)


def _problem_response(status: int, body: dict[str, object], headers: Mapping[str, str] | None) -> Response:
    return Response(encode_json(body), status, headers, "application/problem+json")


def as_problem(error: Exception) -> Problem:
    if isinstance(error, Problem):
        return error
    if is_outage(error):
        log.warning("request refused in an outage", error=f"{type(error).__name__}: {error}")
        return Unavailable("database_unavailable", "Postgres is not answering. It is safe to try again.")
    log.error("request failed", exc_info=error)
    return Problem("internal_error", "creditd failed. The cause is in its log.")


def error_response(error: Exception) -> Response:
    if isinstance(error, HTTPException):
        code = HTTPStatus(error.status_code).name.lower()
        body = _details(error.status_code, code, "There is no route for this method and path.")
        return _problem_response(error.status_code, body, error.headers)
    problem = as_problem(error)
    headers = {"WWW-Authenticate": "Bearer"} if problem.status == 401 else {}
    if problem.retry_after_s:
        headers["Retry-After"] = str(problem.retry_after_s)
    return _problem_response(problem.status, problem_body(problem), headers)


async def read_body(request: Request, limit_bytes: int) -> bytes:
    """The body, refused as soon as it is known to be too large, with or without a Content-Length."""
    body, size, has_more = bytearray(), int(request.headers.get("content-length", 0)), True
    with paused():  # the connection has its own deadline for a body
        while has_more and size <= limit_bytes:
            message = await request.receive()
            if message["type"] == "http.disconnect":
                body.clear()  # otherwise the traceback would keep the body in memory
                raise Invalid("incomplete_body", "The connection closed before the body was complete.")
            body += message.get("body", b"")
            size, has_more = len(body), message.get("more_body", False)
    if size > limit_bytes:
        body.clear()
        raise TooLarge("body_too_large", f"The body must be at most {limit_bytes // 1024} KiB.")
    return bytes(body)


async def reachable(probes: Mapping[str, Probe]) -> dict[str, bool]:
    async def passes(probe: Probe) -> bool:
        try:
            await within(probe(), _PROBE_TIMEOUT_S)
        except Exception:
            return False
        return True

    return dict(zip(probes, await asyncio.gather(*map(passes, probes.values())), strict=True))


ALIVE = Route("/healthz", json_response({"status": "ok"}), methods=["GET"])


def out_of_time() -> Problem:
    return Unavailable("database_unavailable", "Postgres did not answer in time. It is safe to try again.")


def endpoint(
    path: str,
    respond: Callable[[Request], Awaitable[Response]],
    methods: Sequence[str],
    *,
    when_late: Callable[[Request], Response] = lambda _: error_response(out_of_time()),
) -> Route:
    """A route with a deadline, which ends when `respond` returns: a streamed answer takes as long as it needs."""
    return Route(path, _Endpoint(respond, when_late), methods=list(methods))


class _Endpoint:
    """A class, because Starlette would wrap a plain function in error handling that `App` already provides."""

    def __init__(
        self, respond: Callable[[Request], Awaitable[Response]], when_late: Callable[[Request], Response]
    ) -> None:
        self._respond = respond
        self._when_late = when_late

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        late_answer: asyncio.Task[None] | None = None

        def answer_late() -> None:
            """Send the timeout response from a new task, because the cancelled task may hang in its clean-up."""
            nonlocal late_answer
            log.warning("request ran out of time", route=getattr(scope.get("route"), "path", None))
            late_answer = asyncio.create_task(self._when_late(request)(scope, receive, send))

        try:
            async with deadline(on_expiry=answer_late):
                response = await self._respond(request)
        except Exception:
            if late_answer is None:
                raise
        await (late_answer or response(scope, receive, send))


class App:
    """Routes requests, converts every error to a problem response, and records latency by route pattern."""

    def __init__(self, routes: Sequence[BaseRoute]) -> None:
        self._router = Router(routes, redirect_slashes=False)  # Stripe counts a redirect as a failed delivery
        self._by_method: dict[str, list[Route | Mount]] = {
            method: [route for route in routes if _may_take(route, method)] for method in _METHODS
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope["app"] = self  # makes the router raise its 404 and 405 instead of sending them
        started, answered = time.perf_counter(), False

        def timed_send(message: Message) -> Awaitable[None]:
            nonlocal answered
            answered = True
            if message["type"] == "http.response.start":
                method = scope["method"] if scope["method"] in _METHODS else "other"
                route = getattr(scope.get("route"), "path", "unknown")
                _histogram(method, route, message["status"]).observe(time.perf_counter() - started)
            return send(message)

        try:
            await self._route(scope)(scope, receive, timed_send)
        except Exception as error:
            if answered:
                raise
            await error_response(error)(scope, receive, timed_send)

    def _route(self, scope: Scope) -> ASGIApp:
        """Finds the same route as Starlette's router, faster. WebSockets, 404s and 405s are left to the router."""
        for route in self._by_method.get(scope.get("method", ""), ()):
            if route.path_regex.match(scope["path"]):
                scope["route"] = route
                if route.param_convertors:
                    scope.update(route.matches(scope)[1])
                return route.app
        return self._router


def _may_take(route: BaseRoute, method: str) -> TypeGuard[Route | Mount]:
    return isinstance(route, Mount) or (isinstance(route, Route) and method in (route.methods or _METHODS))


@cache
def _histogram(method: str, route: str, status: int) -> Histogram:
    return metrics.REQUEST_SECONDS.labels(method, route, status)
