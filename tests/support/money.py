"""The money check: how many credits a customer should have, judged by money alone.

Where a credit costs one cent and never expires, once every paid period is over:

    credits = paid - refunded - lost in disputes - credit left on the Stripe balance + what the seller gave away

It reads the sandbox's records, and knows nothing of plans, months or how creditd values a line.
"""

from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from random import Random

from services.sandbox import Price
from services.sandbox.model import BalanceTransaction, CreditNote, Dispute, Invoice, PaymentIntent, Refund, State
from tests.support.billing import DAY, HOUR
from tests.support.billing_history import BILLING_ACTIONS, BillingHistory

CATALOG_PATH = Path(__file__).with_name("money_catalog.toml")
PRICES = {
    price.id: price
    for price in [
        Price("price_cent_starter_month", "prod_starter", "Starter", 1000, "usd", "month"),
        Price("price_cent_starter_year", "prod_starter", "Starter", 12_000, "usd", "year"),
        Price("price_cent_pro_month", "prod_pro", "Pro", 3000, "usd", "month"),
        Price("price_cent_pro_quarter", "prod_pro", "Pro", 9000, "usd", "month", 3),
        Price("price_cent_pro_year", "prod_pro", "Pro", 36_000, "usd", "year"),
    ]
}
ACCOUNTS = ["user:u1", "org:7"]
STEPS = (*BILLING_ACTIONS, *["wait"] * 10)
FUNDS_GONE = {"needs_response", "under_review", "lost"}
ONE_MILLIONTH = Fraction(1, 10**6)


class Story:
    """A history that its seed and steps decide entirely, whoever delivers its events and whenever."""

    def __init__(self, stripe, seed, steps):
        """Empties the sandbox, and sets its clock back."""
        stripe.state, stripe.clock.offset_s = State(), 0
        stripe.prices |= PRICES
        stripe._random.seed(0)
        random = Random(seed)
        stripe.shape = random.choice(["current"] * 4 + ["2022-11-15", "2020-08-27"])
        # Monthly prices come up more often, because their prorations leave no room for unequal months.
        prices = [price.id for price in PRICES.values() for _ in range(4 if price.months == 1 else 1)]
        self.stripe, self.steps, self._told = stripe, steps, 0
        self.history = BillingHistory(stripe, random, ACCOUNTS, prices)

    def __iter__(self):
        """Plays it out, giving the events of each step while the clock stands at that step's end."""
        for step in ("subscribe", *self.steps):
            self.history.act(step)
            self.stripe.advance(self.history.random.choice([0, 0, 1, 7 * HOUR, 2 * DAY, 5 * DAY]))
            yield self._news()
        self.history.finish()
        yield self._news()

    def _news(self):
        events, self._told = self.stripe.events[self._told :], len(self.stripe.events)
        return events

    def due(self):
        return UnitOfWork(self.stripe, self.history.customer).due()


@dataclass(frozen=True)
class Due:
    """From `least` to `most` credits, give or take `rounding`. With a reason in `unbounded` there is no most."""

    least: Fraction
    most: Fraction
    rounding: Fraction
    unbounded: str | None

    def allows(self, credits):
        return self.least - self.rounding <= credits and bool(self.unbounded or credits <= self.most + self.rounding)

    def __str__(self):
        most = f"or more, as {self.unbounded}" if self.unbounded else f"to {float(self.most):.2f}"
        return f"{float(self.least):.2f} {most}, give or take {float(self.rounding):.2f}"


class UnitOfWork:
    """One customer's money, in cents."""

    def __init__(self, stripe, customer):
        self.records = records = stripe.state.records
        self.invoices = [each for each in self._all(Invoice) if each.customer == customer]
        self.paid_invoices = [each for each in self.invoices if each.status == "paid"]
        self.paid_lines = [records[line] for invoice in self.paid_invoices for line in invoice.lines]
        self.moves = [each for each in self._all(BalanceTransaction) if each.customer == customer]
        self.payments = {
            each.id: each
            for each in self._all(PaymentIntent)
            if (each.customer, each.status) == (customer, "succeeded")
        }
        reversals = [each for each in self._all(Refund | Dispute) if each.payment_intent in self.payments]
        self.refunds = [each for each in reversals if isinstance(each, Refund) and each.status != "failed"]
        self.disputes = [each for each in reversals if isinstance(each, Dispute) and each.status in FUNDS_GONE]
        self.cleared = _cents(each for each in self.moves if each.kind == "adjustment" and each.amount_cents > 0)
        # What an open invoice drew from the balance has bought nothing yet, so it counts as left.
        drawn = sum(each.drawn_cents for each in self.invoices if each.status == "open")
        self.credit_left = drawn - records[customer].balance_cents
        assert all(records[each.invoice].status == "paid" for each in self.payments.values()), "a payment is half made"

    def _all(self, kind):
        return [record for record in self.records.values() if isinstance(record, kind)]

    def sold(self):
        return sum(invoice.total_cents - self._discount(invoice) for invoice in self.paid_invoices)

    def kept(self):
        """The least and the most that sales less refunds can come to. A gift to the balance pays as money does."""
        gifts = -_cents(m for m in self.moves if m.kind in ("adjustment", "credit_note") and m.amount_cents < 0)
        kept = _cents(self.payments.values()) - _cents(self.refunds) - _cents(self.disputes) - self.credit_left + gifts
        return kept, kept + self._lag()

    def each_credit_cost_a_cent(self):
        plain = all(line.subscription for line in self.paid_lines) and not any(map(self._discount, self.paid_invoices))
        return plain and all(self._credits_per_cent(invoice) == 1 for invoice in self.paid_invoices)

    def due(self):
        discounts = sum(map(self._discount, self.paid_invoices))
        other_goods = _cents(line for line in self.paid_lines if not line.subscription)
        least = self.kept()[0] + discounts - other_goods
        most = least + self._lag()
        for invoice in self.paid_invoices:
            # So far each reversed cent has cost one credit, which is wrong where a cent bought more or less than that.
            further = [(self._credits_per_cent(invoice) - 1) * cents for cents in self._reversed(invoice)]
            least, most = least - max(further), most - min(further)
        return Due(least, most, self._rounding(), self._unbounded())

    def _lag(self):
        """Refunds that may pass for the paying out of a balance which in truth was never cleared."""
        earned = [m for m in self.moves if m.kind in ("applied_to_invoice", "invoice_overpaid") and m.amount_cents < 0]
        if not earned:
            return 0
        # No paid invoice shows where this credit went, so it looks just as if it had been cleared.
        vanished = sum(max(0, each.drawn_cents) for each in self.invoices if each.status != "paid")
        later = [each for each in self.refunds if each.created >= earned[0].created or vanished]
        uncleared = _cents(later) - self.cleared
        return min(max(0, self.credit_left) + vanished, uncleared, -_cents(earned) - self.cleared)

    def _discount(self, invoice):
        return sum(note.pre_payment_cents for note in self._all(CreditNote) if note.invoice == invoice.id)

    def _cost(self, invoice):
        cost = invoice.total_cents - self._discount(invoice)
        return max(cost, invoice.due_cents) if cost > 0 else cost  # with any debt that was collected

    def _credits_per_cent(self, invoice):
        bought = _cents(line for line in self.paid_lines if line.invoice == invoice.id and line.subscription)
        return Fraction(max(0, bought), self._cost(invoice)) if self._cost(invoice) > 0 else 1

    def _reversed(self, invoice):
        """The least and the most that can count against it: money does not say which refund paid out a balance."""
        refunded, disputed = (
            _cents(each for each in reversals if self.payments[each.payment_intent].invoice == invoice.id)
            for reversals in (self.refunds, self.disputes)
        )
        least = max(0, refunded - self.cleared - self._lag())
        return disputed + least, disputed + min(refunded, _cents(self.refunds) - self.cleared)

    def _rounding(self):
        """Stripe rounds each proration to a cent. It also prorates by the second, while months differ by a tenth.

        That shows where a period is several months, or was never paid, so that no line says how long it was.
        """
        periods = {(line.subscription, line.period_end) for line in self.paid_lines if not line.proration}
        rounding = ONE_MILLIONTH * 12 * len(self.paid_lines)
        for line in self.paid_lines:
            if line.proration:
                rounding += Fraction(1, 2)
                whole, part, months = line.item.amount_cents, abs(line.amount_cents), line.item.price.months
                if months > 1:
                    rounding += Fraction(min(whole // months, part, whole - part), 10)
                elif (line.subscription, line.period_end) not in periods:
                    rounding += Fraction(part, 10)
        return rounding

    def _unbounded(self):
        """Why the customer may have more than money says, if so: time that they do not hold cannot be taken away."""
        held = Counter()
        for line in self.paid_lines:
            charge = self.records[line.credited_line] if line.credited_line else line
            if charge not in self.paid_lines:
                return "Stripe credited a line that was never paid"
            if line.subscription:
                held[charge.invoice] += line.amount_cents
        for invoice in self.paid_invoices:
            cents = max(self._reversed(invoice))
            if cents and (cents > self._cost(invoice) or cents * self._credits_per_cent(invoice) > held[invoice.id]):
                return "an invoice is reversed beyond what is left of it"
        return None


def _cents(records):
    return sum(record.amount_cents for record in records)
