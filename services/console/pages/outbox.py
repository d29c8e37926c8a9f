"""Notifications to the app's backend."""

from typing import get_args

import msgspec
from starlette.responses import Response

from services.console.inputs import read_choice, read_id, read_page
from services.console.visit import Visit, redirect
from shared.admin import actions
from shared.notifications import store as outbox

_STATUSES: tuple[outbox.Status, ...] = get_args(outbox.Status)


async def notifications(visit: Visit) -> Response:
    pool, page = visit.runtime.pool, read_page(visit.query("page"))
    status = read_choice(visit.query("status"), _STATUSES)
    return visit.page(
        "notifications",
        notifications=await outbox.list_notifications(pool, status, limit=page.limit, offset=page.offset),
        page=page,
        status=status,
        statuses=_STATUSES,
        unsent=await outbox.read_backlog(pool),
        is_on=visit.runtime.settings.notify is not None,
    )


async def notification(visit: Visit) -> Response:
    found = await outbox.find_notification(visit.runtime.pool, read_id(visit.query("id"), "id"))
    return visit.page("notification", notification=found, body=msgspec.json.format(found.body))


async def replay_notifications(visit: Visit) -> Response:
    """One, or with no id all that have failed."""
    wanted = read_id(visit.query("id"), "id") if visit.query("id") else None
    await actions.replay_notifications(visit.operator, wanted)
    return redirect("/notification", id=wanted) if wanted else redirect("/notifications")
