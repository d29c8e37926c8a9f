"""Admin routes for the inbox."""

from typing import Annotated, Self

from msgspec import Meta, Struct

from services.api.auth import Access
from services.api.error_codes import errors
from services.api.routing import Call, Routes
from shared.admin import actions
from shared.core.clock import format_time
from shared.inbox import store as inbox
from shared.inbox.outcome import Status
from shared.views import Time

routes = Routes("Admin")

EventId = Annotated[str, Meta(pattern=r"^[!-~]+$", max_length=255)]


class EventQuery(Struct):
    status: Status | None = None
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100
    before: Annotated[EventId, Meta(description="Lists what is older than this event.")] | None = None


class Event(Struct):
    id: str
    type: str
    status: Status
    reason: str
    attempts: int
    object_id: str | None
    account: str | None
    received_at: Time
    processed_at: Time
    retry_at: Time | None

    @classmethod
    def of(cls, event: inbox.Event) -> Self:
        return cls(
            event.id,
            event.type,
            event.status,
            event.reason,
            event.attempts,
            event.object_id,
            event.account,
            format_time(event.received_at),
            format_time(event.processed_at),
            format_time(max(event.retry_at, event.processed_at)) if event.retry_at else None,
        )


class Events(Struct):
    events: list[Event]
    has_more: bool


@routes.add("GET", "/api/v1/admin/events", Access.ADMIN)
async def list_events(call: Call, query: EventQuery) -> Events:
    """List events, newest first."""
    found = await inbox.list_events(call.runtime.pool, query.status, limit=query.limit + 1, before=query.before)
    return Events([Event.of(event) for event in found[: query.limit]], len(found) > query.limit)


@routes.add("GET", "/api/v1/admin/events/{event_id}", Access.ADMIN, errors=errors("event_not_found"))
async def show_event(call: Call, event_id: EventId) -> Event:
    """Read what came of an event. One that is still queued in Redis is not found."""
    return Event.of(await inbox.find_event(call.runtime.pool, event_id))


@routes.add(
    "POST", "/api/v1/admin/events/{event_id}/replay", Access.ADMIN, errors=errors("event_not_found", "event_pruned")
)
async def replay_event(call: Call, event_id: EventId) -> Event:
    """Try an event again now, and return its new outcome."""
    return Event.of(await actions.replay_event(call.operator, call.runtime, event_id))
