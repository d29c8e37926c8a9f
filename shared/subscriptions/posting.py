"""Posting subscriptions' steps to the ledger: which grants they create, and which grants clawbacks come from."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from datetime import datetime
from functools import cached_property

from shared.core.clock import from_unix
from shared.ledger.account_ledger import AccountLedger
from shared.ledger.model import Cause, ClawbackReason, Grant
from shared.payments.model import RESTORED, REVERSED
from shared.subscriptions.expiry import Expiry
from shared.subscriptions.invoices import Invoice, by_subscription
from shared.subscriptions.lines import Exact, Line
from shared.subscriptions.model import Subscription
from shared.subscriptions.months import Valuation, value_together
from shared.subscriptions.owners import Owners
from shared.subscriptions.steps import Step, bring_up_to_date
from shared.subscriptions.worth import appraise


class SubscriptionPosting:
    """Settles one subscription, or several tied by a customer's money. The constructor updates the invoice records."""

    def __init__(
        self,
        invoices: list[Invoice],
        reversed_cents: Mapping[str, Exact],
        events: Mapping[str, str | None],
        now: datetime,
        subscriptions: Mapping[str, Subscription] = {},
    ) -> None:
        self.account = invoices[0].account
        self.sources = {invoice.id for invoice in invoices}
        self.had_credits = any(invoice.posted for invoice in invoices)
        plans = by_subscription(invoices)
        valuations = value_together(plans, reversed_cents, subscriptions)
        self._plans = [
            _Plan(plans[key], valuation, subscriptions.get(key), events, int(now.timestamp()))
            for key, valuation in valuations.items()
        ]
        self.steps = [step for plan in self._plans for step in plan.steps]
        updated = {invoice.id: invoice for plan in self._plans for invoice in plan.updated}
        shares = {invoice: months for each in valuations.values() for invoice, months in each.shares.items()}
        for invoice, worth in appraise(invoices, shares, reversed_cents):
            if worth != invoice.worth:
                invoice.worth, updated[invoice.id] = worth, invoice
        self.updated = list(updated.values())
        self.accounts = {account for invoice in invoices for account in invoice.accounts}
        self.accounts |= {step.account for step in self.steps}

    @property
    def needs(self) -> Counter[str]:
        """The credits to claw back from each account."""
        needs: Counter[str] = Counter()
        for step in self.steps:
            needs[step.account] += max(0, -step.amount)
        return needs

    def give(self, book: AccountLedger) -> None:
        for plan in self._plans:
            plan.give(book, had_credits=self.had_credits)

    def take(self, book: AccountLedger) -> None:
        for plan in self._plans:
            plan.take(book)


class _Plan:
    """One subscription's steps. `give` and `take` each post the steps of one account."""

    def __init__(
        self,
        invoices: list[Invoice],
        valuation: Valuation,
        subscription: Subscription | None,
        events: Mapping[str, str | None],
        now: int,
    ) -> None:
        self._invoices, self._starts, self._events = invoices, valuation.starts, events
        self._sources = {invoice.id for invoice in invoices}
        self.steps, self.updated = bring_up_to_date(invoices, valuation, now, Owners(invoices, subscription))
        self._expiry = Expiry(invoices, valuation.starts, subscription, now)

    def give(self, book: AccountLedger, *, had_credits: bool) -> None:
        if had_credits:
            self._move_expiries(book)
        for step in self.steps:
            amount = step.amount if step.account == book.account.id else 0
            if amount > 0 and step.is_reversal:
                amount = book.restore(amount, step.invoice.id, self._cause(step, RESTORED))
            if amount > 0:
                self._release(book, step, amount)
        for grant in self._grants(book) if had_credits else ():
            if grant.lapsed and not grant.expired_by(book.now):
                book.revive(grant, Cause("Expiry put off: the plan goes on", "grant", str(grant.id)))

    def take(self, book: AccountLedger) -> None:
        losses = [step for step in reversed(self.steps) if step.amount < 0 and step.account == book.account.id]
        by_source, by_month = defaultdict(list), defaultdict(list)
        for grant in self._grants(book) if losses else ():
            by_source[grant.source].append(grant)
            by_month[grant.month].append(grant)
        for step in losses:
            invoice = step.invoice
            if step.is_reversal:
                # Spends and downgrades take from any invoice's grants for a month, so fall back on all of those.
                own = [by_source[invoice.id], [grant for month in invoice.posted for grant in by_month[month]]]
            else:
                own = [by_month[step.month]]
            cause = self._cause(step, REVERSED if step.is_reversal else "Plan changed: unused time credited")
            book.take_back(-step.amount, ClawbackReason(invoice.id, step.is_reversal, step.month), own, cause)

    def _release(self, book: AccountLedger, step: Step, amount: int) -> None:
        line = self._line_in_force(step)
        text = "trial" if line.trial else f"month to {from_unix(step.month).date()}"
        cause, source = self._cause(step, f"{line.plan_name}: {text}"), step.invoice.id
        good_until = None if line.rollover else self._expiry.spendable_in(step.month)
        expires_at = from_unix(self._expiry.of(good_until, line.rollover_months)) if good_until else None
        if _is_forfeit(book, step.invoice):
            good_until, expires_at = None, book.now
        _, grant = book.grant("subscription", amount, cause, source=source, expires_at=expires_at)
        grant.month, grant.good_until, grant.rollover_months = step.month, good_until, line.rollover_months or None

    def _line_in_force(self, step: Step) -> Line:
        """The line that sets a step's plan: from the step's own invoice, unless another had replaced it by then."""

        def recency(line: Line) -> tuple[bool, int, int, bool]:
            return line.start < step.month <= line.end, line.sign, line.start, line.proration

        own = max(step.invoice.lines, key=recency)
        begins = max(own.start, self._starts.get(step.month, 0))
        return max((line for line in self._lines_by_end[own.end] if line.start <= begins), key=recency)

    @cached_property
    def _lines_by_end(self) -> dict[int, list[Line]]:
        """Lines by the end of their period, the newest invoice's first."""
        lines = defaultdict(list)
        for invoice in reversed(self._invoices):
            for line in invoice.lines:
                lines[line.end].append(line)
        return lines

    def _move_expiries(self, book: AccountLedger) -> None:
        """Recalculate the grants' expiries. An expired grant keeps its date, unless the new date is in the future."""
        for grant in self._grants(book):
            if grant.month is None or grant.good_until is None or book.account.has_forfeited(grant):
                continue
            has_expired = grant.expired_by(book.now)
            good_until = grant.good_until if has_expired else self._expiry.corrected(grant.month, grant.good_until)
            expires_at = from_unix(self._expiry.of(good_until, grant.rollover_months))
            has_moved = (good_until, expires_at) != (grant.good_until, grant.expires_at)
            if has_moved and (not has_expired or expires_at > book.now):
                grant.good_until = good_until
                book.set_expiry(grant, expires_at)

    def _grants(self, book: AccountLedger) -> list[Grant]:
        return [grant for grant in book.grants.values() if grant.source in self._sources]

    def _cause(self, step: Step, description: str) -> Cause:
        invoice = step.invoice.stripe_id
        return Cause(description, "stripe_invoice", invoice, self._events.get(invoice))


def _is_forfeit(book: AccountLedger, invoice: Invoice) -> bool:
    """Whether the account is closed, and already had (or had taken over) this invoice before it closed."""
    account = book.account
    if account.closed_at is None:
        return False
    if invoice.account != account.id:
        return invoice.paid_at <= account.closed_at
    return any(grant.source == invoice.id and account.has_forfeited(grant) for grant in book.grants.values())
