"""Routes declared by their types. A handler's annotations drive both parsing and the OpenAPI document.

@routes.add("GET", "/things/{thing_id}", Access.USER)
async def thing(call: Call, thing_id: int, query: Filters, body: Changes) -> Thing: ...
"""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Annotated, Any, Literal, TypeVar, get_type_hints

import msgspec
from msgspec import Meta, Struct
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from services.api.auth import Access, Caller, Guard
from services.api.error_codes import Errors
from services.api.mistyped_fields import Meaning, refuse_mistyped_fields, refuse_organisation_in_query
from services.api.parsing import decode_body, parse_body, parse_path, parse_query
from services.api.waiting import Waiting
from services.http.web import endpoint, json_response, read_body
from shared.admin.log import Operator
from shared.config.settings import ApiSettings
from shared.core.batching import Batcher
from shared.core.paging import Pages
from shared.identity.accounts import OrgId, UserId
from shared.payments.model import Payment
from shared.postgres.idempotency import IdempotencyKey
from shared.recovery.tasks import Pending
from shared.redis.live import Listener
from shared.redis.ratelimit import RateLimit
from shared.runtime import Runtime

MAX_BODY_BYTES = 64 * 1024
PENDING_HEADER = "Creditd-Pending"

Handler = TypeVar("Handler", bound=Callable[..., Awaitable[Any]])

StripeId = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]+$", max_length=255)]
Text = Annotated[str, Meta(max_length=500, pattern=r"^[^\x00]*$")]

Amount = Annotated[
    Any,
    Meta(
        description="An exact decimal of at most 6 places, up to 1000000000.",
        examples=["2.5"],
        extra_json_schema={"type": ["string", "number"], "pattern": r"^[-+]?[0-9]*\.?[0-9]*([eE][-+]?[0-9]+)?$"},
    ),
]
Day = Annotated[date, Meta(description="A UTC date, inclusive.")]

PageNumber = Annotated[int, Meta(ge=1, le=10**9)]
PageSize = Annotated[int, Meta(ge=1, le=100)]

_NOBODY = Caller("user", None)


class UserQuery(Struct, kw_only=True):
    user_id: Annotated[UserId, Meta(description="With a service key: the user to act for.")] | None = None


class AccountQuery(UserQuery, kw_only=True):
    org_id: Annotated[OrgId | None, Meta(description="Selects an organisation's account.")] = msgspec.field(
        default=None, name="orgId"
    )


class Page(Struct, kw_only=True):
    page: PageNumber = 1
    limit: PageSize = 50

    @property
    def offset(self) -> int:
        return (self.page - 1) * self.limit


class PageQuery(AccountQuery, kw_only=True):
    page: PageNumber = 1
    limit: PageSize = 50

    @property
    def offset(self) -> int:
        return (self.page - 1) * self.limit


@dataclass(frozen=True, slots=True)
class Api:
    """What the routes of one process share."""

    runtime: Runtime
    settings: ApiSettings
    guard: Guard
    listener: Listener
    rate_limit: RateLimit
    payments: Batcher[str, Payment | None]
    pages: Pages = field(default_factory=Pages)
    waiting: Waiting = field(default_factory=Waiting)


@dataclass(slots=True)
class Call:
    api: Api
    request: Request
    caller: Caller
    pending: Sequence[Pending] = ()  # set by a handler: what Stripe has yet to do, though the request took effect here

    @property
    def runtime(self) -> Runtime:
        return self.api.runtime

    @property
    def operator(self) -> Operator:
        return Operator(self.runtime.pool, "api", self.caller.key_id)

    async def account(self, query: AccountQuery) -> str:
        return await self.api.guard.account(self.caller, query.user_id, query.org_id)

    async def billed_account(self, query: AccountQuery, org_id: int | str | None = None) -> str:
        """For what changes how an account pays. `org_id` is the body's."""
        org_id = query.org_id if org_id is None else org_id
        return await self.api.guard.account(self.caller, query.user_id, org_id, billing=True)

    def attempt(self, account: str, operation: str, request: object) -> IdempotencyKey:
        return IdempotencyKey.of(account, operation, self.request.headers.get("idempotency-key"), request)


@dataclass(frozen=True)
class Operation:
    method: str
    path: str
    access: Access
    handler: Callable[..., Awaitable[Any]]
    subject: str
    status: int
    idempotency_key: Literal["required", "optional"] | None
    max_body_bytes: int = MAX_BODY_BYTES
    mistyped: tuple[Meaning, ...] | None = None
    errors: Errors = frozenset()  # besides those that its credentials and its types imply
    name: str | None = None  # default: the handler's
    may_be_pending: bool = False

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """The types of `query`, `body` and the path's parameters."""
        hints = get_type_hints(self.handler, include_extras=True)
        return {name: hint for name, hint in hints.items() if name not in ("call", "return")}

    @cached_property
    def answer(self) -> Any:
        return get_type_hints(self.handler)["return"]

    async def respond(self, api: Api, request: Request) -> Response:
        caller = _NOBODY if self.access is Access.PUBLIC else await api.guard.admit(request, self.access)
        body = b"" if self.method == "GET" else await read_body(request, self.max_body_bytes)
        self._refuse_what_would_be_ignored(caller, request, body)
        arguments = {}
        for name, shape in self.parameters.items():
            if name == "query":
                arguments[name] = parse_query(request, shape)
            elif name == "body":
                arguments[name] = parse_body(body, shape)
            else:
                arguments[name] = parse_path(name, request.path_params[name], shape)
        call = Call(api, request, caller)
        answer = await self.handler(call, **arguments)
        if call.pending:  # the body is `null`, as released clients read JSON from every answer but a 204
            response = json_response(answer, 202 if answer is None else self.status)
            response.headers[PENDING_HEADER] = ", ".join(call.pending)
        else:
            response = Response(status_code=204) if answer is None else json_response(answer, self.status)
        response.raw_headers.append((b"cache-control", b"no-store"))
        return response

    def _refuse_what_would_be_ignored(self, caller: Caller, request: Request, body: bytes) -> None:
        if self.mistyped is not None and isinstance(fields := decode_body(body), dict):
            refuse_mistyped_fields(self.mistyped, caller, request.query_params, fields)
        has_stray_query = request.scope["query_string"] and self.parameters.keys() == {"body"}
        if has_stray_query and isinstance(fields := decode_body(body), dict):
            refuse_organisation_in_query(request.query_params, fields)


class Routes:
    """The operations of one subject."""

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self.operations: list[Operation] = []

    def add(
        self,
        method: str,
        path: str,
        access: Access,
        *,
        status: int = 200,
        idempotency_key: Literal["required", "optional"] | None = None,
        max_body_bytes: int = MAX_BODY_BYTES,
        mistyped: tuple[Meaning, ...] | None = None,
        errors: Errors = frozenset(),
        name: str | None = None,
        may_be_pending: bool = False,
    ) -> Callable[[Handler], Handler]:
        def register(handler: Handler) -> Handler:
            options = status, idempotency_key, max_body_bytes, mistyped, errors, name, may_be_pending
            self.operations.append(Operation(method, path, access, handler, self._subject, *options))
            return handler

        return register


class _Id(PathConvertor):
    """An id that may hold slashes. It keeps a final line break, which Starlette's patterns drop, to be refused."""

    regex = r"(?s:.*?)(?!\n)"


register_url_convertor("any_id", _Id())


def bind(api: Api, operations: Iterable[Operation]) -> list[Route]:
    """One Starlette route for each path, so that a 405 lists all of the path's methods."""
    by_path: dict[str, dict[str, Operation]] = {}
    for operation in operations:
        by_path.setdefault(operation.path, {})[operation.method] = operation

    def route(path: str, methods: dict[str, Operation]) -> Route:
        def respond(request: Request) -> Awaitable[Response]:
            return methods["GET" if request.method == "HEAD" else request.method].respond(api, request)

        # An id may hold a slash, which the server has decoded by the time we see the path.
        pattern = path.replace("{org_id}", "{org_id:any_id}").replace("{user_id}", "{user_id:any_id}")
        return endpoint(pattern, respond, list(methods))

    return [route(path, methods) for path, methods in by_path.items()]
