"""What to do next with a top-up, given its invoice as Stripe has just shown it. Nothing here does I/O.

A card that has no funds is tried at once, an hour later and a day after that, always on the same invoice. Then the
invoice is voided and the rule paused. Declines are counted from Stripe's record, so a lost answer hides none.
"""

from datetime import UTC, datetime, timedelta
from enum import Enum, auto

from shared.catalog import Catalog
from shared.core.clock import add_months, from_unix
from shared.gateway.facts import Bill
from shared.payments.quotes import quote_packs
from shared.topups.model import Reason
from shared.topups.state import Case, TopUp

GAP = timedelta(minutes=5)  # between two top-ups of one account
RETRIES = (timedelta(hours=1), timedelta(hours=24))
TIME_TO_AUTHENTICATE = timedelta(days=7)

_POLL = timedelta(minutes=30)  # in case a webhook is lost, and catch-up too
# A customer is never told that a card counts as lost, stolen or fraudulent.
_SHOWN: dict[str, Reason] = {"insufficient_funds": "insufficient_funds", "expired_card": "expired_card"}


class Move(Enum):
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


def next_move(case: Case, top_up: TopUp, bill: Bill | None, catalog: Catalog, *, was_refused: bool = False) -> Move:
    """`was_refused`: Stripe refused the last move, and the invoice does not show why."""
    if was_refused:
        top_up.reason = top_up.reason or "refused"
    if bill is None:
        return _begin(case, top_up, catalog)
    if bill.status == "paid":
        return Move.SETTLE
    _note_declines(case, top_up, bill)
    if bill.status in ("void", "deleted"):
        return Move.END
    if bill.is_processing:
        return _wait(top_up, case.now + _POLL)
    if case.awaits_customer and top_up.counted_at and case.now < top_up.counted_at + TIME_TO_AUTHENTICATE:
        return _wait(top_up, case.now + _POLL)
    if bill.collects_debt:
        top_up.reason = top_up.reason or "unpaid_balance"
    if not _is_as_agreed(top_up, bill):
        top_up.reason = top_up.reason or "refused"
    if not case.allows(catalog):
        return Move.DISCARD
    if top_up.not_before and case.now < top_up.not_before:
        return _wait(top_up, top_up.not_before)
    if not bill.lines:
        return Move.FILL
    top_up.counted_at = case.now  # before the attempt, and in the month of the attempt
    return Move.FINALISE if bill.status == "draft" else Move.PAY


def _begin(case: Case, top_up: TopUp, catalog: Catalog) -> Move:
    rule = case.own_rule
    if rule is None or not case.allows(catalog):
        return Move.END
    if top_up.counted_at:
        return Move.DRAFT
    if reason := "card_declined" if rule.declines > len(RETRIES) else rule.obstacle(catalog):
        top_up.reason, top_up.consent = reason, rule.consent
        return Move.END
    if case.others >= rule.cap(catalog):
        case.tell("top_up.failed", "monthly_cap")
        return _wait(top_up, from_unix(add_months(int(month_of(case.now).timestamp()), 1)))
    if case.last_at and case.now < case.last_at + GAP:
        return _wait(top_up, case.last_at + GAP)
    [top_up.item] = quote_packs(catalog, [(rule.pack_id, 1)])
    top_up.counted_at, top_up.consent = case.now, rule.consent
    return Move.DRAFT


def _is_as_agreed(top_up: TopUp, bill: Bill) -> bool:
    """Someone may have edited it in Stripe."""
    assert top_up.item is not None
    has_its_line = bill.lines == (top_up.item.price_cents,) or (bill.status == "draft" and not bill.lines)
    return has_its_line and bill.status in ("draft", "open") and bool(bill.card)


def _note_declines(case: Case, top_up: TopUp, bill: Bill) -> None:
    """A rule counts its card's declines too, as a top-up may be given up between two of them."""
    new, rule = bill.declines[top_up.declines :], case.own_rule
    top_up.declines += len(new)
    if rule is None or rule.status != "active" or top_up.reason or not (new or bill.needs_action):
        return
    rule.count(new)
    if bill.needs_action or new[-1].asks_for_customer:
        _await_customer(case, top_up, bill)
    elif rule.declines > len(RETRIES) or any(decline.is_final for decline in new):
        top_up.reason = _SHOWN.get(new[-1].reason, "card_declined")
    else:
        top_up.not_before = case.now + RETRIES[rule.declines - 1]
        case.tell("top_up.failed", _SHOWN.get(new[-1].reason, "card_declined"), bill.url)


def _await_customer(case: Case, top_up: TopUp, bill: Bill) -> None:
    top_up.reason, top_up.counted_at = "authentication_required", case.now
    case.tell("top_up.failed", top_up.reason, bill.url)
    case.pause(top_up.reason, bill.url)


def _wait(top_up: TopUp, until: datetime) -> Move:
    top_up.due_at, top_up.outages = until, 0
    return Move.WAIT
