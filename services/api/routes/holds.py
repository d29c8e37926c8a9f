"""Holds, for work whose cost is known only afterwards."""

from typing import Annotated, Self
from uuid import UUID

from msgspec import Meta, Struct

from services.api.auth import Access
from services.api.costs import Cost, Costed, ForPayer, Labelled, Overdraw
from services.api.error_codes import COST, ENDED_HOLD, LIST, errors
from services.api.routing import AccountQuery, Call, PageQuery, Routes
from shared.core.clock import format_time
from shared.core.credits import format_credits
from shared.core.errors import Forbidden, NotFound
from shared.identity.accounts import org_id_of
from shared.ledger import commands, model
from shared.ledger.reads import list_active_holds, no_such_hold
from shared.views import Credits, Entry, Time

routes = Routes("Spending")

Seconds = Annotated[int, Meta(ge=1, le=commands.MAX_HOLD_S, description="Seconds from now.")]


class Reserve(Labelled, kw_only=True):
    """`description`, `reference_id`, `feature` and the member go on the entry that a capture makes."""

    expires_in: Seconds = 900


class Capture(Costed, kw_only=True):
    """With no cost, the whole hold is captured. `units` alone are priced by the hold's meter.

    With `overdraw`, it may exceed the hold, or come after that timed out.
    """

    overdraw: Overdraw = False


class Extension(ForPayer, kw_only=True):
    expires_in: Seconds


class Hold(Struct):
    """`entry_id` is that of its capture."""

    id: UUID
    amount: Credits
    status: model.HoldStatus
    expires_at: Time
    description: str | None = None
    reference_id: str | None = None
    feature: str | None = None
    member_id: str | None = None
    entry_id: UUID | None = None

    @classmethod
    def of(cls, hold: model.Hold) -> Self:
        return cls(
            hold.id,
            format_credits(hold.amount),
            hold.status,
            format_time(hold.expires_at),
            hold.description,
            hold.reference_id,
            hold.feature or hold.meter,
            hold.member_id,
            hold.entry_id,
        )


class Holds(Struct):
    holds: list[Hold]
    page: int
    limit: int
    has_more: bool


@routes.add(
    "POST",
    "/api/v1/credits/holds",
    Access.SERVICE,
    status=201,
    idempotency_key="required",
    errors=COST | errors("insufficient_credits"),
)
async def reserve(call: Call, body: Reserve) -> Hold:
    """Reserve credits until they are captured, released or time out. A repeat shows the hold as it is by then."""
    account, cost = body.account, body.cost(call.runtime.catalog)
    command = commands.PlaceHold(
        account=account,
        attempt=call.attempt(account, "hold", body.fingerprint(cost, body.expires_in)),
        amount=cost.amount,
        expires_in_s=body.expires_in,
        description=body.description,
        reference_id=body.reference_id,
        feature=body.feature,
        member_id=body.member_id,
        meter=body.meter,
        refusal=cost.refusal,
    )
    return Hold.of(await call.runtime.ledger.reserve(command))


@routes.add("POST", "/api/v1/credits/holds/{hold_id}/capture", Access.SERVICE, errors=COST | ENDED_HOLD)
async def capture(call: Call, hold_id: UUID, body: Capture) -> Entry:
    """Spend all or part of a hold, and release the rest. A repeat returns the same entry."""
    hold = await _named(call, hold_id, body)
    catalog = call.runtime.catalog
    amount, units, refusal = body.cost(catalog, zero=True, meter=hold.meter) if body.names_cost else Cost(hold.amount)
    command = commands.CaptureHold(
        hold.account, hold_id, amount, call.caller.key_id, body.overdraw, body.meter, units, refusal
    )
    return Entry.of(await call.runtime.ledger.run(command))


@routes.add(
    "POST", "/api/v1/credits/holds/{hold_id}/release", Access.SERVICE, errors=errors("hold_not_found", "hold_captured")
)
async def release(call: Call, hold_id: UUID, body: ForPayer) -> Hold:
    """Give a hold's credits back. It is safe to repeat."""
    hold = await _named(call, hold_id, body)
    return Hold.of(await call.runtime.ledger.run(commands.ReleaseHold(hold.account, hold_id)))


@routes.add("POST", "/api/v1/credits/holds/{hold_id}/extend", Access.SERVICE, errors=ENDED_HOLD)
async def extend(call: Call, hold_id: UUID, body: Extension) -> Hold:
    """Set when an active hold times out, counting from now."""
    hold = await _named(call, hold_id, body)
    return Hold.of(await call.runtime.ledger.run(commands.ExtendHold(hold.account, hold_id, body.expires_in)))


@routes.add("GET", "/api/v1/credits/holds", Access.USER, errors=LIST)
async def list_holds(call: Call, query: PageQuery) -> Holds:
    """List the active holds, the soonest to time out first."""
    account = await call.runtime.ledger.account_with_allowance(await call.account(query))
    async with call.api.pages.slot(account.id, query.offset):
        found = await list_active_holds(call.runtime.pool, account.id, limit=query.limit + 1, offset=query.offset)
    return Holds([Hold.of(hold) for hold in found[: query.limit]], query.page, query.limit, len(found) > query.limit)


@routes.add("GET", "/api/v1/credits/holds/{hold_id}", Access.USER, errors=errors("hold_not_found"))
async def read_hold(call: Call, hold_id: UUID, query: AccountQuery) -> Hold:
    """Read a hold of any status."""
    hold = await call.runtime.ledger.hold(hold_id)
    if not await _may_read(call, query, hold.account):
        raise no_such_hold(hold_id)
    return Hold.of(await call.runtime.ledger.up_to_date(hold))


async def _may_read(call: Call, query: AccountQuery, account: str) -> bool:
    """Without `orgId`, the hold's own organisation is assumed. A service that names no account may read any hold."""
    if call.caller.acting_for(query.user_id) is None and query.org_id is None:
        return True
    org_id = org_id_of(account) if query.org_id is None else query.org_id
    try:
        return await call.api.guard.account(call.caller, query.user_id, org_id) == account
    except Forbidden:
        return False


async def _named(call: Call, hold_id: UUID, body: ForPayer) -> model.Hold:
    """Finds the hold. The body may leave out the account, but if it gives one, that must be the hold's."""
    hold = await call.runtime.ledger.hold_as_made(hold_id)
    if (body.user_id, body.org_id) != (None, None) and body.account != hold.account:
        raise NotFound("hold_not_found", f"This account has no hold {hold_id}.")
    return hold
