"""Spending: one at a time or in batches, asking first, and undoing."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any, TypeVar
from uuid import UUID

from msgspec import Meta, Struct

from services.api.auth import Access
from services.api.costs import ForPayer, Labelled, Overdraw
from services.api.error_codes import COST, errors
from services.api.parsing import parse_fields
from services.api.routing import Amount, Call, Routes
from services.api.schemas import described_as
from services.http.web import ProblemDetails, as_problem, problem_body
from shared.admin import actions
from shared.core.credits import format_credits, parse_credits
from shared.core.errors import Invalid, Problem
from shared.ledger import commands, model
from shared.ledger.reads import find_spend
from shared.postgres.database import is_outage
from shared.postgres.idempotency import MAX_KEY_LENGTH, IdempotencyKey
from shared.views import Credits, Entry

routes = Routes("Spending")

MAX_ITEMS = 1000
MAX_BATCH_BYTES = 2**20

_SLICE = 50  # items: about a millisecond's work

Given = TypeVar("Given")
Made = TypeVar("Made")


class Spend(Labelled, kw_only=True):
    """Its cost is `amount`, or `meter` and `units`. With both ids, the organisation pays for that member."""

    overdraw: Overdraw = False


class BatchItem(Spend, kw_only=True):
    idempotency_key: Annotated[str, Meta(description="As the header of a single spend.")] | None = None


class Batch(Struct, forbid_unknown_fields=True):
    # Each item is parsed by itself, so that a bad one fails alone.
    items: Annotated[list[Annotated[Any, described_as(BatchItem)]], Meta(min_length=1, max_length=MAX_ITEMS)]


class ItemError(ProblemDetails, omit_defaults=True):
    """With a 402, it has `available` and `required`."""

    available: Credits | None = None
    required: Credits | None = None


class ItemResult(Struct, omit_defaults=True):
    """What the item would have got as a single spend: its status, and `entry` or `error`."""

    status: int
    entry: Entry | None = None
    error: Annotated[Any, described_as(ItemError)] = None


class BatchResults(Struct):
    results: list[ItemResult]


class Verdict(Struct):
    allowed: bool
    amount: Credits
    available: Credits


class Undo(ForPayer, kw_only=True):
    """With no `amount`, all that is left of the spend is undone."""

    amount: Amount = None


@routes.add(
    "POST",
    "/api/v1/credits/spend",
    Access.SERVICE,
    idempotency_key="required",
    errors=COST | errors("insufficient_credits"),
)
async def spend(call: Call, body: Spend) -> Entry:
    """Spend credits, from the grant that expires soonest. A 402 says how many are `available`."""
    return Entry.of(await call.runtime.ledger.run(_command(call, body, call.request.headers.get("idempotency-key"))))


@routes.add("POST", "/api/v1/credits/spend/batch", Access.SERVICE, max_body_bytes=MAX_BATCH_BYTES)
async def spend_batch(call: Call, body: Batch) -> BatchResults:
    """Make up to 1,000 spends, each under its own key and with its own result. It is always safe to send again."""
    items = await _in_slices(partial(_item, call), body.items)
    answers = iter(await call.runtime.ledger.spend_many([item for item in items if isinstance(item, commands.Spend)]))
    problems: dict[Exception, Problem] = {}  # so that a fault which many items share is logged once

    def result(item: commands.Spend | Problem) -> ItemResult:
        answer = next(answers) if isinstance(item, commands.Spend) else item
        if isinstance(answer, model.Entry):
            return ItemResult(200, Entry.of(answer))
        if is_outage(answer):
            raise answer
        problem = problems[answer] = problems.get(answer) or as_problem(answer)
        return ItemResult(problem.status, error=problem_body(problem))

    return BatchResults(await _in_slices(result, items))


@routes.add("POST", "/api/v1/credits/check", Access.SERVICE, errors=COST)
async def check(call: Call, body: Spend) -> Verdict:
    """Ask what a spend would cost, and whether it would be allowed now. This reserves nothing."""
    account_id, cost = body.account, body.cost(call.runtime.catalog)
    if cost.refusal:
        raise cost.refusal
    account = await call.runtime.ledger.account_with_allowance(account_id)
    is_allowed = account.can_afford(cost.amount, overdraw=body.overdraw)
    return Verdict(is_allowed, format_credits(cost.amount), format_credits(account.available))


@routes.add(
    "POST",
    "/api/v1/credits/spends/{entry_id}/undo",
    Access.SERVICE,
    idempotency_key="required",
    errors=errors("invalid_amount", "spend_not_found", "undo_exceeds_spend"),
)
async def undo(call: Call, entry_id: UUID, body: Undo) -> Entry:
    """Return all or part of a spend or a capture. It cancels what is still owed, then refills the grants drawn on."""
    account, amount = body.account, None if body.amount is None else parse_credits(body.amount)
    attempt = call.attempt(account, "undo", (str(entry_id), amount))
    spent = await find_spend(call.runtime.pool, account, entry_id)
    command = commands.UndoSpend(account, attempt, spent, amount, call.caller.key_id)
    if call.caller.role == "admin":
        return Entry.of(await actions.undo(call.operator, call.runtime, command))
    return Entry.of(await call.runtime.ledger.run(command))


def _command(call: Call, body: Spend, key: str | None) -> commands.Spend:
    account, cost = body.account, body.cost(call.runtime.catalog)
    attempt = IdempotencyKey.of(account, "spend", key, body.fingerprint(cost, overdraw=body.overdraw))
    cause = model.Cause(
        description=body.description or "Credits spent",
        reference_type=None if body.reference_id is None else "app",
        reference_id=body.reference_id,
        key_id=call.caller.key_id,
        feature=body.feature or body.meter,
        member_id=body.member_id,
        units=cost.units,
    )
    return commands.Spend(account, attempt, cost.amount, cause, body.overdraw, cost.refusal)


def _item(call: Call, given: object) -> commands.Spend | Problem:
    try:
        item = parse_fields(given, BatchItem, "item")
        key = (item.idempotency_key or "").encode().decode("latin-1")  # to match the same key sent as a header
        if not 0 < len(key) <= MAX_KEY_LENGTH or "\0" in key:
            detail = f"Give each item an idempotency_key of 1 to {MAX_KEY_LENGTH} bytes of text."
            raise Invalid("idempotency_key_required", detail)
        return _command(call, item, key)
    except Problem as problem:
        return problem


async def _in_slices(convert: Callable[[Given], Made], items: Sequence[Given]) -> list[Made]:
    """Yields to the event loop after each slice, so that other spends keep reaching Postgres meanwhile."""
    made: list[Made] = []
    for start in range(0, len(items), _SLICE):
        made += map(convert, items[start : start + _SLICE])
        await asyncio.sleep(0)
    return made
