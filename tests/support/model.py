"""An independent model: what each account should hold, worked out from the sandbox's own records.

It shares no code with creditd, reads no event and knows nothing of order. Amounts are millionths.
"""

import calendar
import tomllib
from collections import Counter, defaultdict
from datetime import UTC, datetime
from fractions import Fraction

from services.sandbox.model import Dispute, Invoice, Line, Refund, Session, Subscription
from tests.support.billing import CATALOG_PATH

MILLION = 10**6
PLANS = {
    plan[cycle]["stripe_price"]: (name, plan)
    for name, plan in tomllib.loads(CATALOG_PATH.read_text())["plans"].items()
    for cycle in ("monthly", "yearly")
}
TAKES_MONEY = {"succeeded", "needs_response", "under_review", "lost"}


class Model:
    def __init__(self, stripe):
        self._stripe = stripe
        self.before_appeal = {}  # a dispute's status, for as long as it is under appeal

    def _all(self, kind):
        return [record for record in self._stripe.state.records.values() if isinstance(record, kind)]

    def worth(self):
        """All the credits that each account has paid for and whose time has come."""
        undone, worth = Counter(), Counter()
        for reversal in self._all(Refund | Dispute):
            status = self.before_appeal[reversal.id] if reversal.status.startswith("appeal") else reversal.status
            undone[reversal.payment_intent] += reversal.amount_cents * (status in TAKES_MONEY)

        def kept(credits, payment):
            share = 1 - min(1, Fraction(undone[payment.payment_intent], payment.total_cents or 1))
            return round(credits * share) if credits > 0 else credits

        for session in self._all(Session):
            if (
                session.params["mode"] == "payment"
                and session.status == "complete"
                and session.payment_status != "unpaid"
            ):
                metadata = session.params["metadata"]
                worth[metadata["creditd_account"]] += kept(int(metadata["creditd_credits"]) * MILLION, session)

        records, months, trials = self._stripe.state.records, Counter(), {}
        periods = {_period_of(line): line for line in self._all(Line) if not line.proration}
        for invoice in self._all(Invoice):
            if invoice.status != "paid" or not invoice.subscription:
                continue
            account, by_month = records[invoice.subscription].metadata["creditd_account"], defaultdict(Fraction)
            for line in map(records.get, invoice.lines):
                _, plan = PLANS[line.item.price.id]
                if line.description.startswith("Trial"):
                    trials.setdefault(account, plan.get("trial_credits", 0) * MILLION)
                    continue
                sign = -1 if line.description.startswith("Unused") else 1
                for start, end in _months_of(periods[_period_of(line)]):
                    covered = Fraction(max(0, end - max(start, line.period_start)), end - start)
                    by_month[start, end] += sign * covered * plan["monthly_credits"] * line.item.quantity * MILLION
            whole = sum(map(round, by_month.values()))
            lost = whole - kept(whole, invoice)
            for (start, end), credits in sorted(by_month.items(), reverse=True):
                cut = min(lost, max(0, round(credits)))
                lost -= cut
                if start <= self._stripe.clock.unix():
                    months[account, invoice.subscription, end] += round(credits) - cut
        for (account, *_), credits in months.items():
            worth[account] += max(0, credits)
        worth.update(trials)
        return worth

    def subscriptions(self):
        """Each account's current one: its plan, Stripe's status, and whether it ends with its period."""
        current = {}
        for s in sorted(self._all(Subscription), key=lambda s: (s.running, s.created, s.id)):
            if not s.status.startswith("incomplete"):
                current[s.metadata["creditd_account"]] = (PLANS[s.item.price.id][0], s.status, s.cancel_at is not None)
        return current


def _period_of(line):
    return line.subscription, line.item.price.interval, line.period_end


def _months_of(line):
    first, edges = datetime.fromtimestamp(line.period_start, UTC), []
    for ahead in range(line.item.price.months):
        year, month = first.year + (first.month + ahead - 1) // 12, (first.month + ahead - 1) % 12 + 1
        edges.append(int(first.replace(year, month, min(first.day, calendar.monthrange(year, month)[1])).timestamp()))
    return list(zip(edges, [*edges[1:], line.period_end], strict=True))
