"""The API's routes, put together."""

from functools import cache, partial

from starlette.middleware.cors import CORSMiddleware
from starlette.routing import BaseRoute, WebSocketRoute
from starlette.types import ASGIApp, Receive, Scope, Send

from services.api.auth import Guard
from services.api.openapi import describe
from services.api.routes import (
    admin,
    balance,
    bonuses,
    buying,
    closing,
    events,
    holds,
    keys,
    members,
    operator_log,
    payments,
    reports,
    spending,
    subscriptions,
    top_ups,
    usage,
)
from services.api.routes.reference import reference_routes
from services.api.routes.websocket import SOCKET_PATH, serve_socket
from services.api.routing import PENDING_HEADER, Api, bind
from services.api.schemas import Json
from shared.config.settings import ApiSettings
from shared.core.batching import Batcher
from shared.core.paging import Pages
from shared.payments.store import find_payments
from shared.redis.live import Listener
from shared.redis.ratelimit import RateLimit
from shared.runtime import Runtime

# The busiest match first.
_SUBJECTS = (
    balance,
    spending,
    holds,
    payments,
    buying,
    subscriptions,
    usage,
    bonuses,
    top_ups,
    admin,
    members,
    closing,
    keys,
    events,
    reports,
    operator_log,
)
OPERATIONS = [operation for subject in _SUBJECTS for operation in subject.routes.operations]


@cache
def openapi_document(cookie_name: str) -> Json:
    return describe(OPERATIONS, cookie_name)


def api_routes(runtime: Runtime, settings: ApiSettings, listener: Listener) -> list[BaseRoute]:
    api = Api(
        runtime,
        settings,
        Guard(settings, runtime.pool),
        listener,
        RateLimit(runtime.redis, settings.rate_limit_per_minute),
        Batcher(partial(find_payments, runtime.pool), limit=500),
        Pages(runtime.settings.pool_size),
    )
    return [
        *bind(api, OPERATIONS),
        WebSocketRoute(SOCKET_PATH, partial(serve_socket, api)),
        *reference_routes(openapi_document(settings.cookie_name)),
    ]


def with_cors(app: ASGIApp, settings: ApiSettings) -> ASGIApp:
    """For the API alone: an allowed origin must not read the console's pages."""
    cors = CORSMiddleware(
        app,
        allow_origins=sorted(settings.allowed_origins),
        allow_methods=["GET", "POST", "PUT", "DELETE"],
        allow_headers=["Authorization", "Idempotency-Key"],
        allow_credentials=True,
        expose_headers=["Retry-After", PENDING_HEADER],
    )

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        wanted = b"origin" in dict(scope["headers"]) and scope["path"].startswith(("/api/", "/openapi"))
        await (cors if wanted else app)(scope, receive, send)

    return dispatch
