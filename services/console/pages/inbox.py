"""Stripe's events."""

from typing import get_args

from starlette.responses import Response

from services.console.inputs import PAGE_SIZE, read_choice
from services.console.visit import Visit, redirect
from shared.admin.actions import replay_event
from shared.inbox import store as inbox
from shared.inbox.outcome import Status

_STATUSES: tuple[Status, ...] = get_args(Status)


async def events(visit: Visit) -> Response:
    status = read_choice(visit.query("status"), _STATUSES)
    found = await inbox.list_events(visit.runtime.pool, status, limit=PAGE_SIZE + 1, before=visit.query("before"))
    has_older = len(found) > PAGE_SIZE
    return visit.page("events", events=found[:PAGE_SIZE], has_older=has_older, status=status, statuses=_STATUSES)


async def event(visit: Visit) -> Response:
    found = await inbox.find_event(visit.runtime.pool, visit.query("id"))
    delivery = await inbox.find_delivery(visit.runtime.pool, found.id)
    return visit.page("event", event=found, body=delivery.body.decode(errors="replace") if delivery else None)


async def replay(visit: Visit) -> Response:
    return redirect("/event", id=(await replay_event(visit.operator, visit.runtime, visit.query("id"))).id)
