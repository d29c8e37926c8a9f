"""The difference between what a subscription's months are worth and what the ledger holds, as steps to post."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Sequence

from msgspec import Struct

from shared.core.clock import from_unix
from shared.subscriptions.invoices import Invoice, Share
from shared.subscriptions.months import Valuation
from shared.subscriptions.owners import Owners


class Step(Struct):
    invoice: Invoice
    month: int
    amount: int
    is_reversal: bool
    account: str = ""


def bring_up_to_date(
    invoices: Sequence[Invoice], valuation: Valuation, now: int, owners: Owners | None = None
) -> tuple[list[Step], list[Invoice]]:
    """Updates the invoices' records. Returns the steps, gains first, and the invoices that changed."""
    owners, held = owners or Owners(invoices), posted_by_month(invoices)
    released = {month for _, month in held}
    steps: list[Step] = []
    updated = []
    for invoice in invoices:
        shares = valuation.shares[invoice.id]
        # A month has begun if it has by our clock, or had by Stripe's when the invoice was paid.
        horizon = max(now, int(invoice.paid_at.timestamp()))
        due = {m: share for m, share in shares.items() if valuation.starts[m] <= horizon or m in invoice.posted}
        next_start = min((valuation.starts[month] for month in shares.keys() - due.keys()), default=None)
        release_at = None if next_start is None else from_unix(next_start)
        if (due, release_at) != (invoice.posted, invoice.release_at) or invoice.is_stale:
            accounts = {m: owners.of(invoice, m, valuation.starts.get(m, 0)) for m in due | invoice.posted}
            steps += _steps_to(invoice, due, accounts, released)
            invoice.moved = {month: accounts[month] for month in due if accounts[month] != invoice.account} or None
            invoice.posted, invoice.release_at = due, release_at
            updated.append(invoice)
    _offset([step for step in steps if step.month not in released and not step.is_reversal])
    steps.sort(key=lambda step: (step.amount < 0, step.month))  # so that no loss makes a needless deficit
    _stop_at_zero(steps, held)
    return [step for step in steps if step.amount], updated


def _stop_at_zero(steps: Sequence[Step], held: Counter[tuple[str, int]]) -> None:
    """A month is never worth less than nothing.

    Starter's upgrade to Pro is declined, and the customer goes back at once. Stripe credits the $20 that was never
    paid, so the month's shares are 1,000 and -2,000. Only the 1,000 are taken.
    """
    for step in steps:
        before = held[step.account, step.month]
        held[step.account, step.month] += step.amount
        step.amount = max(0, before + step.amount) - max(0, before)


def posted_by_month(invoices: Sequence[Invoice]) -> Counter[tuple[str, int]]:
    """The sum of one subscription's posted shares, by account and month."""
    held: Counter[tuple[str, int]] = Counter()
    for invoice in invoices:
        for month, share in invoice.posted.items():
            held[invoice.account_for(month), month] += share.net
    return held


def _steps_to(
    invoice: Invoice, due: dict[int, Share], accounts: dict[int, str], released: Container[int]
) -> Iterator[Step]:
    is_new = not invoice.posted and invoice.release_at is None
    for month, account in accounts.items():
        old, new = invoice.posted.get(month, Share(0)), due.get(month, Share(0))
        if month in released or is_new:
            yield Step(invoice, month, new.gross - old.gross, is_reversal=False, account=account)
            yield Step(invoice, month, old.reversed - new.reversed, is_reversal=True, account=account)
        else:  # what was reversed before its month began never reaches the ledger
            yield Step(invoice, month, new.net, is_reversal=False, account=account)


def _offset(openings: Sequence[Step]) -> None:
    """In a month's first release, credits for unused time cancel charges, so neither is posted in vain."""
    gains = defaultdict(list)
    for step in reversed(openings):
        if step.amount > 0:
            gains[step.month].append(step)
    for loss in openings:
        while loss.amount < 0 and (earliest_last := gains[loss.month]):
            gain = earliest_last[-1]
            part = min(gain.amount, -loss.amount)
            gain.amount -= part
            loss.amount += part
            if not gain.amount:
                earliest_last.pop()
