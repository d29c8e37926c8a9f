"""Posting a subscription's steps: which grants they make, when those expire, and where losses are taken."""

from collections import Counter
from collections.abc import Mapping
from datetime import datetime
from itertools import count

from shared.clock import add_months, from_unix
from shared.ledger.book import Book
from shared.ledger.model import Cause, Claim, Grant
from shared.payments.payment import RESTORED, REVERSED
from shared.subscriptions.invoices import Invoice, Line
from shared.subscriptions.months import value_months
from shared.subscriptions.steps import Step, bring_up_to_date

GRACE_S = 24 * 3600  # Stripe charges a renewal about an hour late; nobody should hit zero meanwhile


class PlanChange:
    """Settles one subscription of one account. Making it updates the invoices' records."""

    def __init__(
        self,
        invoices: list[Invoice],
        reversed_cents: Mapping[str, int],
        events: Mapping[str, str | None],
        now: datetime,
    ) -> None:
        self._invoices = sorted(invoices, key=lambda invoice: (invoice.paid_at, invoice.id))
        self._events = events
        self._now = int(now.timestamp())
        self.account = invoices[0].account
        self.sources = {invoice.id for invoice in invoices}
        self.had_credits = any(invoice.posted for invoice in invoices)

        valuation = value_months(self._invoices, reversed_cents)
        self.steps, self.updated = bring_up_to_date(self._invoices, valuation, self._now)
        billed: Counter[int] = Counter()
        for invoice in invoices:
            billed.update({month: share.gross for month, share in invoice.posted.items()})
        self._starts = valuation.starts
        self._granted = {month: self._starts[month] for month, gross in billed.items() if gross > 0}  # their starts

    @property
    def to_take(self) -> int:
        return -sum(step.amount for step in self.steps if step.amount < 0)

    def give(self, book: Book) -> None:
        if self.had_credits:
            self._end_earlier_months(book)
        for step in self.steps:
            amount = step.amount
            if amount > 0 and step.is_reversal:
                amount = book.restore(amount, step.invoice.id, self._cause(step, RESTORED))
            if amount > 0:
                self._release(book, step, amount)

    def take(self, book: Book) -> None:
        for step in (step for step in reversed(self.steps) if step.amount < 0):
            invoice, grants = step.invoice, self._grants(book)
            if step.is_reversal:
                # Spending and downgrades do not care which invoice's part of a month they take.
                own = [[g for g in grants if g.source == invoice.id], [g for g in grants if g.month in invoice.posted]]
            else:
                own = [[g for g in grants if g.month == step.month]]
            cause = self._cause(step, REVERSED if step.is_reversal else "Plan changed: unused time credited")
            book.take_back(-step.amount, Claim(invoice.id, step.is_reversal, step.month), own, cause)

    def _release(self, book: Book, step: Step, amount: int) -> None:
        line = self._line_in_force(step)
        good_until = None if line.rollover else self._spendable_in(step.month)
        text = "trial" if line.trial else f"month to {from_unix(step.month).date()}"
        cause = self._cause(step, f"{line.plan_name}: {text}")
        expires_at = self._expiry(good_until) if good_until else None
        _, grant = book.grant("subscription", amount, cause, source=step.invoice.id, expires_at=expires_at)
        grant.month, grant.good_until = step.month, good_until

    def _line_in_force(self, step: Step) -> Line:
        """The plan that a step's credits are on: its own invoice's, unless another had replaced it by then."""

        def recency(line: Line) -> tuple[bool, int, int, bool]:
            return line.start < step.month <= line.end, line.sign, line.start, line.proration

        own = max(step.invoice.lines, key=recency)
        begins = max(own.start, self._starts.get(step.month, 0))
        lines = (line for invoice in reversed(self._invoices) for line in invoice.lines)
        return max((line for line in lines if line.start <= begins and line.end == own.end), key=recency)

    def _end_earlier_months(self, book: Book) -> None:
        current = self._current_month()
        for grant in self._grants(book):
            if grant.good_until is None or grant.expired_by(book.now):
                continue
            if current and grant.good_until != grant.month and grant.good_until > self._starts[current]:
                grant.good_until = current  # late credits had joined a month that we could only guess at
            if grant.expires_at != (expires_at := self._expiry(grant.good_until)):
                book.set_expiry(grant, expires_at)

    def _expiry(self, month: int) -> datetime:
        """A month's end if a later month has been granted, and otherwise a day after."""
        has_next = any(end > month and start > self._starts.get(month, 0) for end, start in self._granted.items())
        return from_unix(month if has_next else month + GRACE_S)

    def _spendable_in(self, month: int) -> int:
        """Credits for a month that is over join the current one: as billed, or else by the calendar."""
        if month > self._now:
            return month
        return self._current_month() or next(end for n in count(1) if (end := add_months(month, n)) > self._now)

    def _current_month(self) -> int | None:
        running = (end for end, start in self._granted.items() if start <= self._now < end)
        return max(running, key=self._starts.__getitem__, default=None)

    def _grants(self, book: Book) -> list[Grant]:
        return [grant for grant in book.grants.values() if grant.source in self.sources]

    def _cause(self, step: Step, description: str) -> Cause:
        return Cause(description, "stripe_invoice", step.invoice.id, self._events.get(step.invoice.id))
