"""What an operator does to an account. All that is hard to take back, or looks like a slip, is confirmed first."""

from datetime import UTC, datetime, time
from typing import Literal

from starlette.responses import Response

from services.console.inputs import read_account, read_amount, read_day, read_id, read_stripe_id
from services.console.pages.account_page import account
from services.console.visit import Visit, redirect
from shared.admin import actions
from shared.admin.lookup import undone_of
from shared.catalog.model import Catalog
from shared.core.credits import ONE
from shared.core.errors import Invalid, Problem
from shared.ledger.commands import GrantCredits, UndoSpend
from shared.ledger.model import Account, Cause
from shared.ledger.reads import find_spend
from shared.payments.customers import find_customer
from shared.recovery.tasks import pending_for
from shared.subscriptions.model import ENDED
from shared.subscriptions.store import subscriptions_of

_NEVER_UNUSUAL = 1000  # credits


async def grant(visit: Visit) -> Response:
    account_id = read_account(visit.query("id"))
    try:
        give = _read_grant(visit, account_id)
        if not visit.is_confirmed and (doubts := await _doubts(visit, give)):
            return visit.page("confirm_grant", give=give, doubts=doubts)
        await actions.grant(visit.operator, visit.runtime, give)
    except Problem as refusal:
        return await account(visit, refusal)
    return redirect("/account", id=account_id)


def _read_grant(visit: Visit, account_id: str) -> GrantCredits:
    kind: Literal["bonus", "adjustment"] = "bonus" if visit.field("type") == "bonus" else "adjustment"
    amount, description = read_amount(visit.field("amount")), visit.field("description").strip()
    day = read_day(visit.field("expires"), "The expiry", "invalid_expiry")
    expires_at = datetime.combine(day, time(), UTC) if day else None
    actions.check_expiry(expires_at)
    if not 0 < len(description) <= 500:
        raise Invalid("invalid_description", "Give a description of 1 to 500 characters.")
    attempt = visit.attempt(account_id, "grant", (kind, amount, description, expires_at))
    return GrantCredits(account_id, attempt, kind, amount, Cause(description, key_id=visit.key_id), expires_at)


async def _doubts(visit: Visit, give: GrantCredits) -> list[str]:
    found, usual = await visit.runtime.ledger.account(give.account), _most_at_once(visit.runtime.catalog)
    doubts = {
        "This account does not exist yet. Check its id: this would open it.": await _is_unknown(visit, found),
        "This account is closed.": found.closed_at is not None,
        f"That is more than {usual:,} credits, and than any pack or month on sale.": abs(give.amount) > usual * ONE,
    }
    return [doubt for doubt, holds in doubts.items() if holds]


async def _is_unknown(visit: Visit, found: Account) -> bool:
    return not (found.last_entry or await find_customer(visit.runtime.pool, found.id))


def _most_at_once(catalog: Catalog) -> int:
    packs, months = (p.credits for p in catalog.packs.values()), (p.monthly_credits for p in catalog.plans.values())
    return max([_NEVER_UNUSUAL, *packs, *months])


async def undo(visit: Visit) -> Response:
    pool, account_id = visit.runtime.pool, read_account(visit.query("id"))
    spend = await find_spend(pool, account_id, read_id(visit.query("entry"), "entry"))

    async def ask(refusal: Problem | None = None) -> Response:
        left = spend.cost - (await undone_of(pool, [spend.id]))[spend.id]
        return visit.page("confirm_undo", refusal.status if refusal else 200, spend=spend, left=left, refusal=refusal)

    if not visit.is_confirmed:
        return await ask()
    try:
        if (amount := read_amount(visit.field("amount"))) < 0:
            raise Invalid("invalid_amount", "Give the credits to return, above zero.")
        attempt = visit.attempt(account_id, "undo", (str(spend.id), amount))
        await actions.undo(visit.operator, visit.runtime, UndoSpend(account_id, attempt, spend, amount, visit.key_id))
    except Problem as refusal:
        return await ask(refusal)
    return redirect("/account", id=account_id)


async def close(visit: Visit) -> Response:
    runtime, account_id = visit.runtime, read_account(visit.query("id"))
    if not visit.is_confirmed:
        running = [each for each in await subscriptions_of(runtime.pool, account_id) if each.state.status not in ENDED]
        found = await runtime.ledger.account(account_id)
        is_unknown, pending = await _is_unknown(visit, found), await pending_for(runtime.pool, account_id)
        return visit.page("confirm_close", account=found, running=running, is_unknown=is_unknown, pending=pending)
    try:
        await actions.close_account(visit.operator, runtime, account_id)
    except Problem as refusal:
        if not await _is_left_to_a_worker(visit, account_id):
            return await account(visit, refusal)
    return redirect("/account", id=account_id)


async def _is_left_to_a_worker(visit: Visit, account_id: str) -> bool:
    """If so, the account's own page says what is pending and why, and reloading that closes nothing again."""
    is_closed = (await visit.runtime.ledger.account(account_id)).closed_at is not None
    return is_closed and "closing" in await pending_for(visit.runtime.pool, account_id)


async def reopen(visit: Visit) -> Response:
    reopened = await actions.reopen_account(visit.operator, visit.runtime, read_account(visit.query("id")))
    return redirect("/account", id=reopened.id)


async def check_payment(visit: Visit) -> Response:
    payment = await actions.check_payment(visit.operator, visit.runtime, read_stripe_id(visit.field("session")))
    return redirect("/account", id=payment.account)
