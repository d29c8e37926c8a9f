"""Posting the difference between what a subscription's months are worth and what the ledger holds."""

from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import datetime
from itertools import count

from msgspec import Struct

from shared.clock import add_months, from_unix
from shared.ledger.book import Book
from shared.ledger.model import Cause, Grant
from shared.payments.payment import RESTORED, REVERSED
from shared.subscriptions.invoices import Invoice, Line, Share
from shared.subscriptions.months import value_months

GRACE_S = 24 * 3600  # Stripe charges a renewal about an hour late; nobody should hit zero meanwhile


class Step(Struct):
    invoice: Invoice
    month: int
    amount: int
    is_reversal: bool


class PlanChange:
    """The steps that settle one subscription of one account. Making it updates the invoices' records."""

    def __init__(
        self,
        invoices: list[Invoice],
        reversed_cents: Mapping[str, int],
        events: Mapping[str, str | None],
        now: datetime,
    ) -> None:
        self.account = invoices[0].account
        self.sources = {invoice.id for invoice in invoices}
        self.had_credits = any(invoice.posted for invoice in invoices)
        self.updated: list[Invoice] = []
        self._events = events
        self._now = int(now.timestamp())

        held: Counter[int] = Counter()
        for invoice in invoices:
            for month, share in invoice.posted.items():
                held[month] += share.net
        valuation = value_months(invoices, reversed_cents)
        self._starts = valuation.starts
        steps = [step for invoice in invoices for step in self._update(invoice, valuation.shares[invoice.id])]
        # Gains go first, so that no loss makes a deficit which the same batch would pay.
        steps.sort(key=lambda step: (step.amount < 0, step.month))
        for step in steps:  # a month is never worth less than nothing
            before = held[step.month]
            held[step.month] += step.amount
            step.amount = max(0, held[step.month]) - max(0, before)
        self.steps = [step for step in steps if step.amount]
        self._granted = {m for invoice in invoices for m, share in invoice.posted.items() if share.gross > 0}

    @property
    def to_take(self) -> int:
        return -sum(step.amount for step in self.steps if step.amount < 0)

    def _update(self, invoice: Invoice, shares: dict[int, Share]) -> Iterator[Step]:
        # A month has begun if it has by our clock, or had by Stripe's when the invoice was paid.
        horizon = max(self._now, int(invoice.paid_at.timestamp()))
        due = {m: share for m, share in shares.items() if self._starts[m] <= horizon or m in invoice.posted}
        next_start = min((self._starts[month] for month in shares.keys() - due.keys()), default=None)
        release_at = None if next_start is None else from_unix(next_start)
        if (due, release_at) == (invoice.posted, invoice.release_at):
            return
        for month in due.keys() | invoice.posted.keys():
            old, new = invoice.posted.get(month), due.get(month, Share(0))
            if old is None:  # what was reversed before its release never reaches the ledger
                yield Step(invoice, month, new.net, is_reversal=False)
            else:
                yield Step(invoice, month, new.gross - old.gross, is_reversal=False)
                yield Step(invoice, month, old.reversed - new.reversed, is_reversal=True)
        invoice.posted, invoice.release_at = due, release_at
        self.updated.append(invoice)

    def give(self, book: Book) -> None:
        self._end_earlier_months(book)
        for step in self.steps:
            amount = step.amount
            if amount > 0 and step.is_reversal:
                amount = book.restore(amount, step.invoice.id, self._cause(step, RESTORED))
            if amount > 0:
                self._release(book, step, amount)

    def take(self, book: Book) -> None:
        for step in reversed(self.steps):
            if step.amount > 0:
                break
            if step.is_reversal:
                own, text = [g for g in self._grants(book) if g.source == step.invoice.id], REVERSED
            else:
                own, text = (
                    [g for g in self._grants(book) if g.month == step.month],
                    "Plan changed: unused time credited",
                )
            book.take_back(-step.amount, step.invoice.id, own, self._cause(step, text), is_reversal=step.is_reversal)

    def _release(self, book: Book, step: Step, amount: int) -> None:
        line = _line_for(step)
        good_until = None if line.rollover else self._spendable_in(step.month)
        text = "trial" if line.trial else f"month to {from_unix(step.month).date()}"
        cause = self._cause(step, f"{line.plan_name}: {text}")
        expires_at = self._expiry(good_until) if good_until else None
        _, grant = book.grant("subscription", amount, cause, source=step.invoice.id, expires_at=expires_at)
        grant.month, grant.good_until = step.month, good_until

    def _end_earlier_months(self, book: Book) -> None:
        current = self._current_month() if self.had_credits else None
        for grant in self._grants(book) if self.had_credits else ():
            if grant.good_until is None or grant.expired_by(book.now):
                continue
            if current and grant.good_until != grant.month and grant.good_until > self._starts[current]:
                grant.good_until = current  # late credits had joined a month that we could only guess at
            if grant.expires_at != (expires_at := self._expiry(grant.good_until)):
                book.set_expiry(grant, expires_at)

    def _expiry(self, month: int) -> datetime:
        return from_unix(month if max(self._granted, default=month) > month else month + GRACE_S)

    def _spendable_in(self, month: int) -> int:
        """Credits for a month that is over join the current one: as billed, or else by the calendar."""
        if month > self._now:
            return month
        return self._current_month() or next(end for n in count(1) if (end := add_months(month, n)) > self._now)

    def _current_month(self) -> int | None:
        running = (month for month in self._granted if self._starts[month] <= self._now < month)
        return max(running, key=self._starts.__getitem__, default=None)

    def _grants(self, book: Book) -> list[Grant]:
        return [grant for grant in book.grants.values() if grant.source in self.sources]

    def _cause(self, step: Step, description: str) -> Cause:
        return Cause(description, "stripe_invoice", step.invoice.id, self._events.get(step.invoice.id))


def _line_for(step: Step) -> Line:
    """The line that says best which plan a month is on: the latest charge that reaches into it."""
    return max(step.invoice.lines, key=lambda line: (line.sign, line.start < step.month <= line.end, line.start))
