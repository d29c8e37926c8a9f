"""What to do next with a top-up, given the current state of its Stripe invoice. Nothing here does I/O.

A card without funds is tried at once, an hour later and a day after that, always on the same invoice. Then the invoice
is voided and the rule paused. Declines are counted from Stripe's records, so a lost response cannot hide one.
"""

from datetime import UTC, datetime, timedelta
from enum import Enum, auto

from shared.catalog.model import Catalog
from shared.core.clock import add_months, from_unix
from shared.gateway.facts import TopUpInvoice
from shared.payments.quotes import quote_packs
from shared.topups.model import Reason
from shared.topups.state import TopUp, TopUpState

GAP = timedelta(minutes=5)  # between two top-ups of one account
RETRIES = (timedelta(hours=1), timedelta(hours=24))
TIME_TO_AUTHENTICATE = timedelta(days=7)

_HALTED_POLL = timedelta(seconds=30)
_POLL = timedelta(minutes=30)  # in case both the webhook and catch-up miss an event
# Other reasons are shown as `card_declined`, so a customer never sees that a card is marked lost, stolen or fraudulent.
_SHOWN: dict[str, Reason] = {"insufficient_funds": "insufficient_funds", "expired_card": "expired_card"}


class NextAction(Enum):
    WAIT = auto()
    DRAFT = auto()
    FILL = auto()
    FINALISE = auto()
    PAY = auto()
    DISCARD = auto()
    SETTLE = auto()
    END = auto()


def month_of(now: datetime) -> datetime:
    return now.astimezone(UTC).replace(day=1, hour=0, minute=0, second=0, microsecond=0)


def next_month(now: datetime) -> datetime:
    return from_unix(add_months(int(month_of(now).timestamp()), 1))


def next_action(
    state: TopUpState, top_up: TopUp, invoice: TopUpInvoice | None, catalog: Catalog, *, was_refused: bool = False
) -> NextAction:
    """`was_refused` means that Stripe refused the last action, and the invoice does not show why."""
    if was_refused:
        top_up.reason = top_up.reason or "refused"
    if invoice is None:
        return _begin(state, top_up, catalog)
    if invoice.status == "paid":
        return NextAction.SETTLE
    _note_declines(state, top_up, invoice)
    if invoice.status in ("void", "deleted"):
        return NextAction.END
    if invoice.is_processing:
        return _wait(top_up, state.now + _POLL)
    if state.awaits_customer and top_up.counted_at and state.now < top_up.counted_at + TIME_TO_AUTHENTICATE:
        return _wait(top_up, state.now + _POLL)
    if invoice.collects_debt:
        top_up.reason = top_up.reason or "unpaid_balance"
    if not _is_as_agreed(top_up, invoice):
        top_up.reason = top_up.reason or "refused"
    if not state.allows(catalog):
        return NextAction.DISCARD
    if state.is_halted:
        return _wait(top_up, state.now + _HALTED_POLL)
    if top_up.not_before and state.now < top_up.not_before:
        return _wait(top_up, top_up.not_before)
    if not invoice.lines:
        return NextAction.FILL
    top_up.counted_at = state.now  # counted before the attempt, towards the cap of the attempt's month
    return NextAction.FINALISE if invoice.status == "draft" else NextAction.PAY


def _begin(state: TopUpState, top_up: TopUp, catalog: Catalog) -> NextAction:
    rule = state.own_rule
    if rule is None or not state.allows(catalog):
        return NextAction.END
    if state.is_halted:
        return _wait(top_up, state.now + _HALTED_POLL)
    if top_up.counted_at:
        return NextAction.DRAFT
    if reason := "card_declined" if rule.declines > len(RETRIES) else rule.obstacle(catalog):
        top_up.reason, top_up.consent = reason, rule.consent
        return NextAction.END
    if state.others >= rule.cap(catalog):
        state.tell("top_up.failed", "monthly_cap")
        return _wait(top_up, next_month(state.now))
    if state.last_at and state.now < state.last_at + GAP:
        return _wait(top_up, state.last_at + GAP)
    [top_up.item] = quote_packs(catalog, [(rule.pack_id, 1)])
    top_up.counted_at, top_up.consent = state.now, rule.consent
    return NextAction.DRAFT


def _is_as_agreed(top_up: TopUp, invoice: TopUpInvoice) -> bool:
    """Whether the invoice still matches the top-up and its consent. Someone may have edited it in Stripe."""
    assert top_up.item is not None
    if invoice.status not in ("draft", "open") or not invoice.card:
        return False
    if not invoice.lines:
        return invoice.status == "draft"
    if (terms := top_up.consent and top_up.consent.terms) and invoice.currency is not None:
        agreed_cents = top_up.item.price_cents + invoice.tax_cents * terms.plus_tax
        if invoice.total_cents > agreed_cents or invoice.currency != terms.currency:
            return False
    return invoice.lines == (top_up.item.price_cents,)


def _note_declines(state: TopUpState, top_up: TopUp, invoice: TopUpInvoice) -> None:
    """Count new declines on the rule as well as the top-up, because a top-up may be dropped between two declines."""
    new, rule = invoice.declines[top_up.declines :], state.own_rule
    top_up.declines += len(new)
    if rule is None or rule.status != "active" or top_up.reason or not (new or invoice.needs_action):
        return
    rule.count(new)
    if invoice.needs_action or new[-1].asks_for_customer:
        _await_customer(state, top_up, invoice)
    elif rule.declines > len(RETRIES) or any(decline.is_final for decline in new):
        top_up.reason = _SHOWN.get(new[-1].reason, "card_declined")
    else:
        top_up.not_before = state.now + RETRIES[rule.declines - 1]
        top_up.decline, top_up.url = _SHOWN.get(new[-1].reason, "card_declined"), invoice.url
        state.tell("top_up.failed", top_up.decline, top_up.url)


def _await_customer(state: TopUpState, top_up: TopUp, invoice: TopUpInvoice) -> None:
    top_up.reason, top_up.counted_at = "authentication_required", state.now
    state.tell("top_up.failed", top_up.reason, invoice.url)
    state.pause(top_up.reason, invoice.url)


def _wait(top_up: TopUp, until: datetime) -> NextAction:
    top_up.due_at, top_up.outages, top_up.refusal = until, 0, None
    return NextAction.WAIT
