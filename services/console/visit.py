"""One request to the console: its session, its form, and the page that answers it."""

import dataclasses
import hmac
from collections.abc import Awaitable, Callable
from urllib.parse import parse_qsl
from uuid import uuid4

from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from services.console.business import Business
from services.console.door import Door
from services.console.wording import FILTERS, ROOT, dashboard_link, link
from services.http.web import as_problem, endpoint, out_of_time, read_body
from shared.admin import sessions
from shared.admin.log import Operator
from shared.core.errors import Forbidden
from shared.core.fair_share import FairShare
from shared.core.text import storable
from shared.postgres.idempotency import IdempotencyKey
from shared.recovery.marks import LOST_WRITES
from shared.runtime import Runtime

_MAX_FORM_BYTES = 16 * 1024
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; "
        "base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


_templates = Environment(
    loader=PackageLoader("services.console"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)
_templates.globals.update(link=link, dashboard_link=dashboard_link, LOST_WRITES=LOST_WRITES)
_templates.filters.update(FILTERS)


class Console:
    """What the visits to one process share."""

    def __init__(self, runtime: Runtime, key_prefix: str = "cdk_") -> None:
        self.key_prefix = key_prefix
        self.business = Business(runtime)
        self.door = Door(runtime.pool)
        self.reads = FairShare(runtime.settings.pool_size // 5)


@dataclasses.dataclass(slots=True)
class Visit:
    runtime: Runtime
    request: Request
    token: str
    key_id: int | None = None
    form: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def console(self) -> Console:
        console: Console = self.request.state.console
        return console

    @property
    def operator(self) -> Operator:
        return Operator(self.runtime.pool, "console", self.key_id)

    @property
    def is_confirmed(self) -> bool:
        return self.field("confirmed") == "yes"

    def attempt(self, account: str, operation: str, request: object) -> IdempotencyKey:
        return IdempotencyKey.of(account, operation, self.field("once"), request)

    def query(self, name: str) -> str:
        return storable(self.request.query_params.get(name, ""))

    def field(self, name: str) -> str:
        return storable(self.form.get(name, ""))

    def page(self, template: str, http_status: int = 200, /, **values: object) -> Response:
        common = {
            "csrf": sessions.csrf_token(self.token),
            "once": uuid4().hex,  # a form's idempotency key, so that a second click does nothing
            "sent": {name: self.field(name) for name in self.form},
            "signed_in": self.key_id is not None,
            "is_halted": bool(self.runtime.marks and self.runtime.marks.is_halted),
            "livemode": self.runtime.settings.livemode,
            "section": template,
        }
        return HTMLResponse(_templates.get_template(f"{template}.html").render(common | values), http_status)


def redirect(path: str = "", **query: object) -> Response:
    return RedirectResponse(link(path, **query), 303)


def route(
    runtime: Runtime,
    method: str,
    path: str,
    handler: Callable[[Visit], Awaitable[Response]],
    *,
    public: bool = False,
    console: Console | None = None,
) -> Route:
    shared = console or Console(runtime)

    async def respond(request: Request) -> Response:
        request.state.console = shared
        cookie = request.cookies.get(sessions.COOKIE)
        visit = Visit(runtime, request, cookie or sessions.new_token())  # the sign-in form needs a token too
        try:
            visit.key_id = await shared.door.signed_in_key(cookie) if cookie else None
            if method == "POST":
                await _read_form(visit)
            response = await handler(visit) if public or visit.key_id is not None else redirect("/sign-in")
        except Exception as error:
            problem = as_problem(error)
            response = visit.page("error", problem.status, problem=problem)
        if visit.token != cookie:
            response.set_cookie(
                sessions.COOKIE, visit.token, path=ROOT, httponly=True, samesite="strict", secure=_over_tls(request)
            )
        response.headers.update(_HEADERS)
        return response

    def when_late(request: Request) -> Response:
        problem = out_of_time()
        response = Visit(runtime, request, sessions.new_token()).page("error", problem.status, problem=problem)
        response.headers.update(_HEADERS)
        return response

    return endpoint(ROOT + path, respond, [method], when_late=when_late)


async def _read_form(visit: Visit) -> None:
    body = await read_body(visit.request, _MAX_FORM_BYTES)
    visit.form = dict(parse_qsl(body.decode(errors="replace")))
    # A sibling host can plant a cookie whose token it knows, so the browser's own word counts too.
    from_here = visit.request.headers.get("sec-fetch-site", "same-origin") == "same-origin"
    if not (from_here and hmac.compare_digest(visit.field("csrf").encode(), sessions.csrf_token(visit.token).encode())):
        raise Forbidden("csrf", "The form is out of date, or came from another site. Reload the page and try again.")


def _over_tls(request: Request) -> bool:
    headers = request.headers
    return headers.get("x-forwarded-proto") == "https" or headers.get("origin", "").startswith("https:")
