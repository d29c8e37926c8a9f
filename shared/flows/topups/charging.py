"""Charging a top-up: read its invoice, decide under the account's lock, act in Stripe, and read the invoice again.

An invoice can be paid only once, and we commit its id before it becomes payable. So this flow is safe to interrupt at
any point, or to run in two workers at once, even after Stripe's idempotency keys have expired.
"""

import asyncio
from contextlib import nullcontext, suppress
from datetime import timedelta

import structlog
from msgspec.structs import replace

from shared.core import metrics
from shared.core.credits import ONE
from shared.core.errors import Problem, Unavailable
from shared.core.text import storable
from shared.events.settle import settle_now
from shared.flows.topups.asking import ask_consent, consent_lease, locked_state, try_consent_tasks
from shared.flows.topups.checking import compare_with_stripe, follow_stripe
from shared.gateway.calls import CustomerGone, StripeRefused
from shared.gateway.facts import FactBatch, TopUpInvoice, TopUpPayment
from shared.gateway.faults import fault_of
from shared.gateway.pace import reserve_call
from shared.gateway.sessions import Goods
from shared.payments.model import Payment
from shared.payments.quotes import expiring_credits
from shared.payments.store import add_payment, load_payments
from shared.runtime import Runtime
from shared.topups.model import Consent, Rule
from shared.topups.next_action import NextAction, next_action
from shared.topups.state import TopUp
from shared.topups.store import LEASE, claim_due, find_rule, is_recorded

log = structlog.get_logger()

_AT_ONCE = 5
_MAX_ACTIONS = 8  # in one run. A top-up takes five: draft, fill, finalise, pay and settle
_LONGEST_PAUSE = timedelta(hours=1)
_TOWARDS_A_CHARGE = (NextAction.DRAFT, NextAction.FILL, NextAction.FINALISE, NextAction.PAY)


async def charge_top_ups(runtime: Runtime) -> bool:
    """Advance some due top-ups as far as they can go. True if there may be more."""
    if due := await claim_due(runtime.pool, runtime.clock.now(), _AT_ONCE):
        # Notice a loss of writes before charging, and let a loss of these charges be noticed later.
        await runtime.keep_mark(max_age=timedelta(0))
    for end in await asyncio.gather(*(advance_top_up(runtime, top_up) for top_up in due), return_exceptions=True):
        if end:
            raise end
    return len(due) == _AT_ONCE


async def advance_top_up(runtime: Runtime, top_up: TopUp) -> None:
    try:
        await _go_on(runtime, top_up)
    except Problem as problem:  # which is no decline, so the rule stays on
        is_sellers = fault_of(problem) == "seller"
        (log.error if is_sellers else log.warning)("top-up put off", account=top_up.account, reason=problem.detail)
        async with locked_state(runtime, top_up.account) as state:
            if (stored := state.top_up) and stored.id == top_up.id:
                stored.due_at = state.now + min(LEASE * 2 ** min(stored.outages, 6), _LONGEST_PAUSE)
                stored.not_before = max(state.now + LEASE, stored.not_before or state.now)
                stored.outages += 1
                stored.refusal = storable(problem.detail) if is_sellers else stored.refusal
                # Under the same idempotency key, Stripe would give the same error for a day.
                stored.spent_keys += is_sellers or (isinstance(problem, StripeRefused) and _is_stored(problem))


def _is_stored(error: StripeRefused) -> bool:
    """A clash with another request, or a rate limit, leaves the key unused."""
    return error.http_status not in (409, 429)


async def _check_consent(runtime: Runtime, top_up: TopUp) -> Consent | None:
    """The consent that Stripe's record has been checked for. None if there is none, or nothing is to be charged."""
    rule = await find_rule(runtime.pool, top_up.account)
    is_halted = runtime.marks and runtime.marks.is_halted
    if not (rule and rule.consent and rule.status == "active") or top_up.is_stopping or top_up.reason or is_halted:
        return None
    await follow_stripe(runtime, rule, await compare_with_stripe(runtime, rule, with_history=top_up.invoice is None))
    return rule.consent


async def _go_on(runtime: Runtime, top_up: TopUp) -> None:
    checked = await _check_consent(runtime, top_up)
    invoice, was_refused = await _look(runtime, top_up), False
    for _ in range(_MAX_ACTIONS):
        if invoice and invoice.status == "open":
            await reserve_call()
        async with locked_state(runtime, top_up.account) as state:
            if state.top_up is None or state.top_up.id != top_up.id:
                break
            top_up = state.top_up
            seen = invoice.id if invoice else None
            top_up.invoice = top_up.invoice or seen
            if top_up.invoice != seen:
                break
            action = next_action(state, top_up, invoice, runtime.catalog, was_refused=was_refused)
            if action in _TOWARDS_A_CHARGE and not (checked and state.rule and checked.is_of(state.rule)):
                top_up.due_at, action = state.now, NextAction.WAIT  # the rule has changed since: check it first
        if action is NextAction.WAIT:
            return
        if action in (NextAction.SETTLE, NextAction.END):
            await _end(runtime, top_up, invoice)
            return
        invoice, was_refused = await _act(runtime, top_up, invoice, action)
    else:
        raise Unavailable("busy", "Its invoice keeps changing.")
    # Another worker has taken over this top-up. Discard our draft if it was never recorded, as nobody will use it.
    if invoice and invoice.status == "draft" and not await is_recorded(runtime.pool, invoice.id):
        await runtime.gateway.top_up_invoices.discard(invoice)


async def _look(runtime: Runtime, top_up: TopUp) -> TopUpInvoice | None:
    invoice_id, invoices = top_up.invoice, runtime.gateway.top_up_invoices
    if invoice_id is None and top_up.counted_at and top_up.consent:
        with suppress(CustomerGone):
            invoice_id = await invoices.find_draft(str(top_up.id), top_up.consent.customer)
    return await invoices.read(invoice_id, runtime.clock.unix()) if invoice_id else None


async def _act(
    runtime: Runtime, top_up: TopUp, invoice: TopUpInvoice | None, action: NextAction
) -> tuple[TopUpInvoice | None, bool]:
    """Returns the invoice after the action, and whether Stripe refused for a reason that the invoice does not show."""
    refusal = None
    try:
        if invoice is None:
            return await _draft(runtime, top_up), False
        await _change(runtime, top_up, invoice, action)
    except Problem as problem:
        if fault_of(problem) == "passing":
            raise
        refusal = problem
    after = invoice and await runtime.gateway.top_up_invoices.read(invoice.id, runtime.clock.unix())
    if invoice and after and replace(after, url=invoice.url) != invoice:  # Stripe may give a new link each time
        return after, False
    if refusal and fault_of(refusal) == "seller":
        raise refusal
    if refusal is None or action is NextAction.DISCARD:
        raise Unavailable("busy", f"Its invoice has not changed. {refusal or ''}")
    log.warning("top-up refused", account=top_up.account, reason=refusal.detail)
    return after, True


async def _draft(runtime: Runtime, top_up: TopUp) -> TopUpInvoice:
    consent, item, gateway = top_up.consent, top_up.item, runtime.gateway
    assert consent is not None
    assert item is not None
    card = await gateway.top_up_invoices.card_of(consent.setup_intent or "")
    metadata = gateway.requests.purchase_metadata(top_up.account, item.credits * ONE, expiring_credits([item]))
    return await gateway.top_up_invoices.draft(
        str(top_up.id), consent.customer, card, consent.terms.currency, metadata, top_up.key("draft")
    )


async def _change(runtime: Runtime, top_up: TopUp, invoice: TopUpInvoice, action: NextAction) -> None:
    invoices, payment = runtime.gateway.top_up_invoices, _payment(top_up)
    match action:
        case NextAction.FILL:
            goods = Goods(f"{payment.items[0].name} (automatic top-up)", payment.total_cents, 1)
            await invoices.fill(invoice, goods, payment.currency, top_up.key("fill"))
        case NextAction.FINALISE:
            await add_payment(runtime.pool, payment)
            await invoices.finalise(invoice, top_up.key("finalise"))
        case NextAction.PAY:
            await invoices.pay(invoice, top_up.key("pay"))
        case _:
            await invoices.discard(invoice)


def _payment(top_up: TopUp) -> Payment:
    item, consent = top_up.item, top_up.consent
    assert top_up.invoice and top_up.counted_at and item and consent  # noqa: PT018
    return Payment(
        session_id=top_up.invoice,
        account=top_up.account,
        mode="payment",
        status="pending",
        credits=item.credits * ONE,
        total_cents=item.price_cents,
        currency=consent.terms.currency,
        created_at=top_up.counted_at,
        items=[item],
        expiring=expiring_credits([item]) or None,
    )


async def _end(runtime: Runtime, top_up: TopUp, invoice: TopUpInvoice | None) -> None:
    """Settle a paid top-up like any purchase. For a failed one, pause the rule in the transaction that ends it."""
    is_paid = bool(invoice and invoice.facts)
    if invoice and is_paid:
        await settle_now(runtime, FactBatch(invoice.facts, asked=True))
    elif invoice and await load_payments(runtime.pool, [invoice.id]):
        await settle_now(runtime, FactBatch((TopUpPayment(invoice.id, top_up.account, "failed"),)))
    has_failed = bool(top_up.reason) and not is_paid
    async with consent_lease(runtime, top_up.account) if has_failed else nullcontext():
        renewal = await _offer_renewal(runtime, top_up) if has_failed else None
        async with locked_state(runtime, top_up.account) as state:
            if state.top_up and state.top_up.id == top_up.id and state.top_up.invoice == top_up.invoice:
                if invoice and is_paid:
                    state.take_payment(invoice.id)
                    state.finish_paid(invoice)
                else:
                    state.give_up(renewal)
    if state.consent_change:
        await try_consent_tasks(runtime, top_up.account)
    log.info("top-up ended", account=top_up.account, invoice=top_up.invoice, paid=is_paid, reason=top_up.reason)
    if not is_paid:  # paid top-ups are counted when they are settled, whether here or by a webhook
        metrics.TOP_UPS.labels(top_up.reason or "dropped").inc()


async def _offer_renewal(runtime: Runtime, top_up: TopUp) -> Rule | None:
    """The rule with a link at which its customer can give another card, or agree to a new price."""
    rule = await find_rule(runtime.pool, top_up.account)
    if not (rule and rule.consent and top_up.consent and top_up.consent.is_of(rule)):
        return None
    if rule.pack_id not in runtime.catalog.packs:
        return None
    # No link for an organisation's member: another member could use it, and that consent would outlast them leaving.
    is_a_members = rule.consent.user_id is not None and rule.account.startswith("org:")
    if not is_a_members and top_up.reason != "unpaid_balance":
        with suppress(Problem):  # pause the rule even if no link can be made
            return await ask_consent(runtime, rule, rule.consent.user_id)
    return None
