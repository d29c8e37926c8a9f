"""One account, with all that support may be asked about."""

from contextlib import suppress
from uuid import UUID

from starlette.responses import Response

from services.console.inputs import PAGE_SIZE, read_account, read_id
from services.console.visit import Visit
from shared.admin.log import list_lines
from shared.admin.lookup import intents_by_payment, reversals_by_payment, undone_of
from shared.core.errors import NotFound, Problem
from shared.flows.topups.consent import RuleStatus, read_rule
from shared.identity.accounts import list_members, memberships_of, org_id_of
from shared.identity.keys import keys_by_id
from shared.inbox import store as inbox
from shared.ledger.reads import Search, list_active_holds, list_entries, list_open_grants
from shared.notifications.store import notifications_of
from shared.payments.customers import find_customer
from shared.payments.emails import emails_of
from shared.payments.store import list_payments
from shared.postgres.pool import Pool
from shared.recovery.tasks import pending_for, tasks_of
from shared.runtime import Runtime
from shared.subscriptions.store import list_invoices, subscriptions_of
from shared.topups.store import find_top_up

_RECENT = 20
_FEW = 5


async def account(visit: Visit, refusal: Problem | None = None) -> Response:
    pool, account_id = visit.runtime.pool, read_account(visit.query("id"))
    before = read_id(visit.query("before"), "before") if visit.query("before") else None
    found = await visit.runtime.ledger.account(account_id)
    return visit.page(
        "account",
        refusal.status if refusal else 200,
        account=found,
        emails=await emails_of(pool, account_id, limit=3),
        unsettled=await inbox.unsettled_of(pool, account_id, limit=_RECENT),
        grants=await list_open_grants(pool, account_id, limit=_RECENT),
        holds=await list_active_holds(pool, account_id, limit=_RECENT),
        pending=await pending_for(pool, account_id),
        tasks=await tasks_of(pool, account_id),
        rule_status=await _rule_status(visit.runtime, account_id),
        top_up=await find_top_up(pool, account_id),
        notifications=await notifications_of(pool, account_id, limit=_FEW),
        lines=await list_lines(pool, account=account_id, limit=_FEW),
        recent=_RECENT,
        few=_FEW,
        form=visit.form,
        refusal=refusal,
        **await _billing(pool, account_id),
        **await _team(pool, account_id),
        **await _ledger(pool, account_id, before, visit.query("reference").strip() or None),
    )


async def _rule_status(runtime: Runtime, account_id: str) -> RuleStatus | None:
    with suppress(NotFound):
        return await read_rule(runtime, account_id)
    return None


async def _billing(pool: Pool, account_id: str) -> dict[str, object]:
    payments = await list_payments(pool, account_id, limit=_RECENT)
    invoices = await list_invoices(pool, account_id, limit=_RECENT)
    paid = [payment.session_id for payment in payments] + [invoice.stripe_id for invoice in invoices]
    return {
        "customer": await find_customer(pool, account_id),
        "payments": payments,
        "invoices": invoices,
        "intents": await intents_by_payment(pool, paid),
        "reversals": await reversals_by_payment(pool, paid),
        "subscriptions": await subscriptions_of(pool, account_id),
    }


async def _team(pool: Pool, account_id: str) -> dict[str, object]:
    if (org_id := org_id_of(account_id)) is None:
        return {"is_team": False, "members": await memberships_of(pool, account_id.partition(":")[2], limit=_RECENT)}
    return {"is_team": True, "members": await list_members(pool, org_id, limit=_RECENT)}


async def _ledger(pool: Pool, account_id: str, before: UUID | None, reference: str | None) -> dict[str, object]:
    search = Search(reference_id=reference)
    found = await list_entries(pool, account_id, limit=PAGE_SIZE + 1, before=before, search=search)
    entries = found[:PAGE_SIZE]
    return {
        "entries": entries,
        "has_older": len(found) > PAGE_SIZE,
        "reference": reference,
        "undone": await undone_of(pool, [entry.id for entry in entries]),
        "keys": await keys_by_id(pool, {entry.key_id for entry in entries if entry.key_id}),
    }
