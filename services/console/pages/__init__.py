"""The console's pages and forms, with a module for each subject."""

from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from starlette.responses import Response
from starlette.routing import BaseRoute, Mount
from starlette.staticfiles import StaticFiles

from services.console.pages.account_forms import check_payment, close, grant, reopen, undo
from services.console.pages.account_list import accounts
from services.console.pages.account_page import account
from services.console.pages.api_keys import create_key, keys, revoke_key
from services.console.pages.home import money, overview
from services.console.pages.inbox import event, events, replay
from services.console.pages.outbox import notification, notifications, replay_notifications
from services.console.pages.records import export, log, report_csv
from services.console.pages.signing_in import sign_in, sign_in_form, sign_out
from services.console.visit import Console, Visit, route
from services.console.wording import ROOT
from shared.core.errors import NotFound
from shared.runtime import Runtime


def console_routes(runtime: Runtime, key_prefix: str = "cdk_") -> list[BaseRoute]:
    page = partial(route, runtime, console=Console(runtime, key_prefix))
    return [
        page("GET", "/sign-in", sign_in_form, public=True),
        page("POST", "/sign-in", sign_in, public=True),
        page("POST", "/sign-out", sign_out),
        page("GET", "", _with_slot(overview)),
        page("GET", "/", _with_slot(overview)),
        page("GET", "/money", _with_slot(money)),
        page("GET", "/report.csv", _with_slot(report_csv)),
        page("GET", "/ledger.csv", export),
        page("GET", "/accounts", _with_slot(accounts)),
        page("GET", "/account", _with_slot(account)),
        page("POST", "/account", grant),
        page("POST", "/undo", undo),
        page("GET", "/close", close),  # only asks, as it has no form. The browser can go back to it
        page("POST", "/close", close),
        page("POST", "/reopen", reopen),
        page("POST", "/check-payment", check_payment),
        page("GET", "/events", _with_slot(events)),
        page("GET", "/event", event),
        page("POST", "/event", replay),
        page("GET", "/notifications", _with_slot(notifications)),
        page("GET", "/notification", notification),
        page("POST", "/notification", replay_notifications),
        page("GET", "/keys", _with_slot(keys)),
        page("POST", "/keys", create_key),
        page("POST", "/revoke", revoke_key),
        page("GET", "/log", _with_slot(log)),
        Mount(f"{ROOT}/static", StaticFiles(directory=Path(__file__).parents[1] / "static")),
        page("GET", "/{unknown:path}", no_such_page),
    ]


def _with_slot(show: Callable[[Visit], Awaitable[Response]]) -> Callable[[Visit], Awaitable[Response]]:
    """For a page of lists. Each has its own line, so a slow search holds up no other page."""

    async def with_slot(visit: Visit) -> Response:
        async with visit.console.reads.slot(show.__name__):
            return await show(visit)

    return with_slot


async def no_such_page(_visit: Visit) -> Response:
    raise NotFound("not_found", "There is no such page.")
