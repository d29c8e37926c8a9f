"""Spending, and holds for work whose cost is known only afterwards."""

from typing import Annotated, Self
from uuid import UUID

from msgspec import Meta, Struct

from services.api.auth import Access
from services.api.routing import Call, Routes, Text
from services.api.views import Amount, Credits, Entry, Time
from shared.accounts import OrgId, UserId, account_of
from shared.clock import format_time
from shared.credits import format_credits, parse_credits
from shared.errors import NotFound
from shared.ledger import commands, model

routes = Routes("Spending")


class ForAccount(Struct, kw_only=True, forbid_unknown_fields=True):  # a misspelt field must not move money
    user_id: UserId | None = None
    org_id: OrgId | None = None

    @property
    def account(self) -> str:
        return account_of(self.user_id, self.org_id)


class Spend(ForAccount, kw_only=True):
    amount: Amount
    description: Text | None = None
    reference_id: Text | None = None


class Reserve(Spend, kw_only=True):
    """`description` and `reference_id` go on the entry that a capture makes."""

    expires_in: Annotated[int, Meta(ge=1, le=commands.MAX_HOLD_S, description="Seconds.")] = 900


class Capture(ForAccount, kw_only=True):
    """With no `amount`, the whole hold is captured."""

    amount: Amount = None


class Hold(Struct):
    id: UUID
    amount: Credits
    status: model.HoldStatus
    expires_at: Time

    @classmethod
    def of(cls, hold: model.Hold) -> Self:
        return cls(hold.id, format_credits(hold.amount), hold.status, format_time(hold.expires_at))


@routes.add("POST", "/api/v1/credits/spend", Access.SERVICE, idempotency_key="required")
async def spend(call: Call, body: Spend) -> Entry:
    """Spend credits, from the grant that expires soonest. A 402 says how many are `available`."""
    account, amount = body.account, parse_credits(body.amount)
    attempt = call.attempt(account, "spend", (amount, body.description, body.reference_id))
    reference_type = None if body.reference_id is None else "app"
    cause = model.Cause(
        body.description or "Credits spent", reference_type, body.reference_id, None, call.caller.key_id
    )
    return Entry.of(await call.runtime.desk.run(commands.Spend(account, attempt, amount, cause)))


@routes.add("POST", "/api/v1/credits/holds", Access.SERVICE, status=201, idempotency_key="required")
async def reserve(call: Call, body: Reserve) -> Hold:
    """Reserve credits until they are captured, released or time out."""
    account, terms = body.account, (parse_credits(body.amount), body.expires_in, body.description, body.reference_id)
    return Hold.of(await call.runtime.desk.run(commands.Reserve(account, call.attempt(account, "hold", terms), *terms)))


@routes.add("POST", "/api/v1/credits/holds/{hold_id}/capture", Access.SERVICE)
async def capture(call: Call, hold_id: UUID, body: Capture) -> Entry:
    """Spend all or part of a hold, and release the rest. A repeat returns the same entry."""
    amount = None if body.amount is None else parse_credits(body.amount)
    command = commands.Capture(await _holder(call, hold_id, body), hold_id, amount, call.caller.key_id)
    return Entry.of(await call.runtime.desk.run(command))


@routes.add("POST", "/api/v1/credits/holds/{hold_id}/release", Access.SERVICE)
async def release(call: Call, hold_id: UUID, body: ForAccount) -> Hold:
    """Give a hold's credits back. It is safe to repeat."""
    return Hold.of(await call.runtime.desk.run(commands.Release(await _holder(call, hold_id, body), hold_id)))


async def _holder(call: Call, hold_id: UUID, body: ForAccount) -> str:
    """The hold's account. The body need not name it, but must not name another."""
    account = await call.runtime.desk.holder_of(hold_id)
    if (body.user_id, body.org_id) != (None, None) and body.account != account:
        raise NotFound("hold_not_found", f"This account has no hold {hold_id}.")
    return account
