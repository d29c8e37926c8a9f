"""Charging a top-up: look at its invoice, decide under the account's lock, act in Stripe, and look again.

An invoice can be paid only once, and its id is committed before it can be paid at all. So this may be cut short at
any point, or run by two workers at once, however long after an idempotency key has lapsed.
"""

import asyncio
from contextlib import suppress
from datetime import timedelta

import structlog
from msgspec.structs import replace

from shared.core import metrics
from shared.core.credits import ONE
from shared.core.errors import Problem, StripeFailed, Unavailable
from shared.events.settle import settle_now
from shared.flows.topups.asking import ask_consent, locked_case
from shared.gateway.calls import CustomerGone, StripeRefused
from shared.gateway.facts import Bill, Checkout, Notice
from shared.gateway.sessions import Goods
from shared.payments.model import Payment
from shared.payments.quotes import expiring_credits
from shared.payments.store import add_payment, load_payments
from shared.runtime import Runtime
from shared.topups.model import Rule
from shared.topups.next_action import Move, next_move
from shared.topups.state import TopUp
from shared.topups.store import LEASE, claim_due, find_rule, is_recorded

log = structlog.get_logger()

_AT_ONCE = 5
_MAX_MOVES = 8  # in one turn. A top-up takes five: draft, fill, finalise, pay and settle
_LONGEST_PAUSE = timedelta(hours=1)


async def charge_top_ups(runtime: Runtime) -> bool:
    """Take some that are due as far as they go. True if there may be more."""
    due = await claim_due(runtime.pool, runtime.clock.now(), _AT_ONCE)
    for end in await asyncio.gather(*(take_turn(runtime, top_up) for top_up in due), return_exceptions=True):
        if end:
            raise end
    return len(due) == _AT_ONCE


async def take_turn(runtime: Runtime, top_up: TopUp) -> None:
    try:
        await _go_on(runtime, top_up)
    except (StripeFailed, Unavailable) as outage:  # which is no decline
        log.warning("top-up put off", account=top_up.account, reason=outage.detail)
        async with locked_case(runtime, top_up.account) as case:
            if (stored := case.top_up) and stored.id == top_up.id:
                stored.due_at = case.now + min(LEASE * 2 ** min(stored.outages, 6), _LONGEST_PAUSE)
                stored.not_before = max(case.now + LEASE, stored.not_before or case.now)
                stored.outages += 1
                stored.spent_keys += isinstance(outage, StripeRefused) and outage.http_status >= 500


async def _go_on(runtime: Runtime, top_up: TopUp) -> None:
    bill, was_refused = await _look(runtime, top_up), False
    for _ in range(_MAX_MOVES):
        async with locked_case(runtime, top_up.account) as case:
            if case.top_up is None or case.top_up.id != top_up.id:
                break
            top_up = case.top_up
            seen = bill.id if bill else None
            top_up.invoice = top_up.invoice or seen
            if top_up.invoice != seen:
                break
            move = next_move(case, top_up, bill, runtime.catalog, was_refused=was_refused)
        if move is Move.WAIT:
            return
        if move in (Move.SETTLE, Move.END):
            await _end(runtime, top_up, bill)
            return
        bill, was_refused = await _act(runtime, top_up, bill, move)
    else:
        raise Unavailable("busy", "Its invoice keeps changing.")
    # Another worker has gone on with it. A draft that only we know of would never be used.
    if bill and bill.status == "draft" and not await is_recorded(runtime.pool, bill.id):
        await runtime.gateway.bills.discard(bill)


async def _look(runtime: Runtime, top_up: TopUp) -> Bill | None:
    invoice, bills = top_up.invoice, runtime.gateway.bills
    if invoice is None and top_up.counted_at and top_up.consent:
        with suppress(CustomerGone):
            invoice = await bills.find_draft(str(top_up.id), top_up.consent.customer)
    return await bills.read(invoice, runtime.clock.unix()) if invoice else None


async def _act(runtime: Runtime, top_up: TopUp, bill: Bill | None, move: Move) -> tuple[Bill | None, bool]:
    """Returns the invoice as it is afterwards, and whether Stripe refused for a reason that this does not show."""
    refusal = None
    try:
        if bill is None:
            return await _draft(runtime, top_up), False
        await _change(runtime, top_up, bill, move)
    except Problem as problem:
        if not _is_refusal(problem):
            raise
        refusal = problem
    after = bill and await runtime.gateway.bills.read(bill.id, runtime.clock.unix())
    if bill and after and replace(after, url=bill.url) != bill:  # Stripe may give a new link each time
        return after, False
    if refusal is None or move is Move.DISCARD:
        raise Unavailable("busy", f"Its invoice has not changed. {refusal or ''}")
    log.warning("top-up refused", account=top_up.account, reason=refusal.detail)
    return after, True


def _is_refusal(problem: Problem) -> bool:
    """Of this customer's request. A key that is revoked or lacks a permission is the operator's outage."""
    if isinstance(problem, StripeRefused):
        return problem.http_status in (400, 402, 404)
    return not isinstance(problem, StripeFailed)


async def _draft(runtime: Runtime, top_up: TopUp) -> Bill:
    consent, item, gateway = top_up.consent, top_up.item, runtime.gateway
    assert consent is not None
    assert item is not None
    card = await gateway.bills.card_of(consent.setup_intent or "")
    metadata = gateway.requests.purchase_metadata(top_up.account, item.credits * ONE, expiring_credits([item]))
    return await gateway.bills.draft(
        str(top_up.id), consent.customer, card, consent.terms.currency, metadata, top_up.key("draft")
    )


async def _change(runtime: Runtime, top_up: TopUp, bill: Bill, move: Move) -> None:
    bills, payment = runtime.gateway.bills, _payment(top_up)
    match move:
        case Move.FILL:
            goods = Goods(f"{payment.items[0].name} (automatic top-up)", payment.total_cents, 1)
            await bills.fill(bill, goods, payment.currency, top_up.key("fill"))
        case Move.FINALISE:
            await add_payment(runtime.pool, payment)
            await bills.finalise(bill, top_up.key("finalise"))
        case Move.PAY:
            await bills.pay(bill, top_up.key("pay"))
        case _:
            await bills.discard(bill)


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


async def _end(runtime: Runtime, top_up: TopUp, bill: Bill | None) -> None:
    """Its credits come as any purchase's do. If it has failed, the rule is paused in the step that ends it."""
    is_paid = bool(bill and bill.facts)
    if bill and is_paid:
        await settle_now(runtime, Notice(bill.facts, asked=True))
    elif bill and await load_payments(runtime.pool, [bill.id]):
        await settle_now(runtime, Notice((Checkout(bill.id, top_up.account, "payment", "failed", 0, 0, "", 0),)))
    renewal = await _offer_renewal(runtime, top_up) if top_up.reason and not is_paid else None
    async with locked_case(runtime, top_up.account) as case:
        if case.top_up and case.top_up.id == top_up.id and case.top_up.invoice == top_up.invoice:
            if bill and is_paid:
                case.take_payment(bill.id)
                case.finish_paid(bill)
            else:
                case.give_up(renewal)
    log.info("top-up ended", account=top_up.account, invoice=top_up.invoice, paid=is_paid, reason=top_up.reason)
    if not is_paid:  # settling counts the others, whoever hears of them first
        metrics.TOP_UPS.labels(top_up.reason or "dropped").inc()


async def _offer_renewal(runtime: Runtime, top_up: TopUp) -> Rule | None:
    """The rule with a link at which its customer can give another card, or agree to a new price."""
    rule = await find_rule(runtime.pool, top_up.account)
    if not (rule and rule.consent and rule.consent == top_up.consent and rule.pack_id in runtime.catalog.packs):
        return None
    # Any member might use the link, and their consent would outlast their membership.
    is_a_members = rule.consent.user_id is not None and rule.account.startswith("org:")
    if not is_a_members and top_up.reason != "unpaid_balance":
        with suppress(Problem):  # the pause matters more than its link
            return await ask_consent(runtime, rule, rule.consent.user_id)
    return None
