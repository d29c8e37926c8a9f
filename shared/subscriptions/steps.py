"""The difference between what a subscription's months are worth and what the ledger holds, as steps to post."""

from collections import Counter
from collections.abc import Iterator, Sequence

from msgspec import Struct

from shared.clock import from_unix
from shared.subscriptions.invoices import Invoice, Share
from shared.subscriptions.months import Valuation


class Step(Struct):
    invoice: Invoice
    month: int
    amount: int
    is_reversal: bool


def bring_up_to_date(invoices: Sequence[Invoice], valuation: Valuation, now: int) -> tuple[list[Step], list[Invoice]]:
    """Updates the invoices' records. Returns the steps, gains first, and the invoices that changed."""
    held: Counter[int] = Counter()
    for invoice in invoices:
        held.update({month: share.net for month, share in invoice.posted.items()})
    steps: list[Step] = []
    updated = []
    for invoice in invoices:
        shares = valuation.shares[invoice.id]
        # A month has begun if it has by our clock, or had by Stripe's when the invoice was paid.
        horizon = max(now, int(invoice.paid_at.timestamp()))
        due = {m: share for m, share in shares.items() if valuation.starts[m] <= horizon or m in invoice.posted}
        next_start = min((valuation.starts[month] for month in shares.keys() - due.keys()), default=None)
        release_at = None if next_start is None else from_unix(next_start)
        if (due, release_at) != (invoice.posted, invoice.release_at):
            steps += _steps_to(invoice, due)
            invoice.posted, invoice.release_at = due, release_at
            updated.append(invoice)
    _offset([step for step in steps if step.month not in held and not step.is_reversal])
    steps.sort(key=lambda step: (step.amount < 0, step.month))  # so that no loss makes a needless deficit
    for step in steps:  # a month is never worth less than nothing
        before = held[step.month]
        held[step.month] += step.amount
        step.amount = max(0, held[step.month]) - max(0, before)
    return [step for step in steps if step.amount], updated


def _steps_to(invoice: Invoice, due: dict[int, Share]) -> Iterator[Step]:
    is_new = not invoice.posted and invoice.release_at is None
    for month in due.keys() | invoice.posted.keys():
        old, new = invoice.posted.get(month, Share(0)), due.get(month, Share(0))
        if month in invoice.posted or is_new:
            yield Step(invoice, month, new.gross - old.gross, is_reversal=False)
            yield Step(invoice, month, old.reversed - new.reversed, is_reversal=True)
        else:  # what was reversed before its month began never reaches the ledger
            yield Step(invoice, month, new.net, is_reversal=False)


def _offset(openings: Sequence[Step]) -> None:
    """In a month's first release, credits for unused time cancel charges, so neither is posted in vain."""
    for loss in (step for step in openings if step.amount < 0):
        for gain in (step for step in openings if step.month == loss.month and step.amount > 0):
            part = min(gain.amount, -loss.amount)
            gain.amount -= part
            loss.amount += part
