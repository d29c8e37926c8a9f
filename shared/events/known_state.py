"""What is known of the Stripe objects that a batch of facts names, and the rule for hearing each fact."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Self

from msgspec.structs import replace

from shared.catalog import Catalog
from shared.events.changes import News
from shared.events.plans import Plans, subscriptions_to_read
from shared.gateway.facts import (
    CardSaved,
    Charged,
    Checkout,
    DeletedCustomer,
    Fact,
    FailedStart,
    InvoicePayment,
    Notice,
    PaidInvoice,
    RefundedCharge,
    Reversal,
    SubscriptionSnapshot,
)
from shared.inbox.outcome import Outcome, conflicting, most_urgent
from shared.payments import customers, intents, reversals
from shared.payments.emails import Address
from shared.payments.model import Payment
from shared.payments.store import load_payments
from shared.postgres.database import lock_ids
from shared.postgres.pool import Connection
from shared.subscriptions.store import find_invoices

# Within a batch, each kind of fact is heard after those it may depend on.
_HEARING_ORDER = (
    SubscriptionSnapshot,
    PaidInvoice,
    FailedStart,
    Checkout,
    InvoicePayment,
    Charged,
    Reversal,
    RefundedCharge,
    CardSaved,
    DeletedCustomer,
)
_FIRST_INVOICE_WAIT_S = 2


@dataclass(slots=True)
class Knowledge:
    now: datetime
    links: dict[str, list[str]]  # what each PaymentIntent paid for
    currencies: set[tuple[str, str]]  # those in which each PaymentIntent's amount is known
    payments: dict[str, Payment]
    plans: Plans
    reversals: dict[str, Reversal]
    news: News

    @classmethod
    async def lock(cls, connection: Connection, facts: Sequence[Fact], catalog: Catalog, now: datetime) -> Self:
        """Lock every id by which these facts can meet others, then read.

        Facts that belong together, committing at the same moment, would each miss the other. So
        PaymentIntents are locked first, then what they paid for, and accounts come last.
        """
        new_links = set(_links(facts))
        followed = {f.payment_intent for f in facts if isinstance(f, InvoicePayment | Reversal | RefundedCharge)}
        followed |= {fact.id for fact in facts if isinstance(fact, Charged)}
        await lock_ids(connection, followed | {intent for intent, _ in new_links})
        news = News(arrived=await intents.save_links(connection, new_links))
        links = await intents.load_links(connection, followed)

        paid_for = {payment for payments in links.values() for payment in payments}
        checkouts = [fact for fact in facts if isinstance(fact, Checkout)]
        sessions = paid_for | {checkout.id for checkout in checkouts}
        invoices = paid_for | {fact.id for fact in facts if isinstance(fact, PaidInvoice)}
        invoices |= {c.invoice for c in checkouts if c.invoice and c.mode == "subscription"}
        unowned = [f for f in facts if isinstance(f, SubscriptionSnapshot | PaidInvoice) and f.account is None]
        customer_ids = {fact.customer for fact in unowned if fact.customer}
        customer_ids |= {fact.id for fact in facts if isinstance(fact, DeletedCustomer)}
        await lock_ids(connection, sessions | invoices | subscriptions_to_read(facts) | customer_ids)
        recorded = await find_invoices(connection, invoices)
        owners = await customers.load_owners(connection, customer_ids)
        reversed_intents = {fact.payment_intent for fact in facts if isinstance(fact, Reversal | RefundedCharge)}
        return cls(
            now,
            links,
            await intents.load_currencies(connection, reversed_intents),
            await load_payments(connection, sessions),
            await Plans.read(connection, facts, catalog, recorded, owners, news),
            await reversals.load_reversals(connection, reversed_intents),
            news,
        )

    def hear(self, notices: Sequence[Notice]) -> list[Outcome]:
        outcomes: list[list[Outcome]] = [[] for _ in notices]
        heard = [(fact, index) for index, notice in enumerate(notices) for fact in notice.facts]
        for fact, index in sorted(heard, key=lambda pair: _HEARING_ORDER.index(type(pair[0]))):
            outcomes[index].append(self._hear(fact, notices[index]))
        return [most_urgent(several) for several in outcomes]

    def _hear(self, fact: Fact, notice: Notice) -> Outcome:
        match fact:
            case Checkout():
                return self._checkout(fact, notice)
            case PaidInvoice():
                return self.plans.invoice(fact, notice)
            case SubscriptionSnapshot():
                return self.plans.subscription(fact, notice)
            case FailedStart():
                return self.plans.failed_start(fact)
            case Reversal():
                return self._reversal(fact, notice)
            case RefundedCharge():
                return self._refunded_charge(fact, notice)
            case InvoicePayment():
                return self._invoice_payment(fact, notice)
            case Charged():
                return self._charged(fact, notice)
            case CardSaved():
                self.news.cards.append(fact)
                return Outcome("applied", "a card was saved for top-ups", fact.account)
            case DeletedCustomer():
                if fact.id not in self.plans.owners:
                    return Outcome("ignored", "the customer is not linked to an account")
                self.news.deleted_customers.add(fact.id)
                return Outcome("applied", "customer deleted", self.plans.owners[fact.id])

    def _checkout(self, checkout: Checkout, notice: Notice) -> Outcome:
        payment = self.payments.get(checkout.id) or Payment.first_heard_of(checkout, self.now)
        self.payments[checkout.id] = self.news.payments[checkout.id] = payment
        outcome = None
        invoice = checkout.invoice if checkout.mode == "subscription" else None
        if invoice and invoice not in self.plans.invoices and checkout.status == "completed" and not notice.asked:
            # To the app that polls, `completed` must mean that the credits are there.
            checkout = replace(checkout, status="pending")
            reason = "its first invoice has not come yet"
            outcome = Outcome("waiting", reason, payment.account, (invoice,), _FIRST_INVOICE_WAIT_S, ask=True)
        if checkout.subscription and not payment.subscription:  # its events may be waiting to learn whose they are
            self.news.arrived.add(checkout.subscription)
        if checkout.email and checkout.status != "failed":
            self.news.emails.add(Address(payment.account, checkout.email.lower()))
        before = payment.status
        payment.hear(checkout, self.now)
        if payment.status != before:
            self.news.settled.add(checkout.id)
            self.news.events[checkout.id] = notice.event_id
            if payment.subscription:  # one whose first payment fails does not count
                self.news.subscribers.add(payment.account)
        if payment.is_top_up:  # its PaymentIntent may have been heard of first
            self.news.arrived.add(checkout.id)
        return outcome or Outcome("applied", f"the payment is {payment.status}", payment.account)

    def _invoice_payment(self, payment: InvoicePayment, notice: Notice) -> Outcome:
        if payment.paid_cents is not None:
            self.news.collected.append(payment)
        account = self._revalue(payment.payment_intent, notice)
        return Outcome("applied", "payment linked", account) if account else self._unmatched(payment.payment_intent)

    def _charged(self, charged: Charged, notice: Notice) -> Outcome:
        if (charged.id, charged.currency) not in self.currencies:
            self.currencies.add((charged.id, charged.currency))
            self.news.charged.append(charged)
            if any(self._other_currency(each) for each in self.reversals.values() if each.payment_intent == charged.id):
                self.news.arrived.add(charged.id)
            self._revalue(charged.id, notice)
        return Outcome("ignored", "")  # it only ever comes with another fact, which speaks for the event

    def _reversal(self, heard: Reversal, notice: Notice) -> Outcome:
        kept = reversals.newer(self.reversals.get(heard.id), heard, asked=notice.asked)
        if kept:
            self.reversals[heard.id] = self.news.reversals[heard.id] = kept
        account = self._revalue(heard.payment_intent, notice)
        if account is None:
            return self._unmatched(heard.payment_intent, notice)
        if heard.kind == "dispute":
            self.news.disputes.append((account, heard.created))
        if kept is None:
            return conflicting(account)
        paid_in = self._other_currency(kept)
        if paid_in and kept.status in reversals.COUNTS and (kept.payment_intent, kept.currency) not in self.currencies:
            reason = f"the {kept.kind} is in {kept.currency} and its payment in {paid_in}, so its share is not known"
            unknown = Outcome("dead", reason, account, (kept.payment_intent,))
            return unknown if notice.asked else replace(unknown, status="waiting", retry_in_s=0, ask=True)
        return Outcome("applied", f"the {kept.kind} is {kept.status}", account)

    def _other_currency(self, reversal: Reversal) -> str | None:
        """Its payment's currency, if that is not its own."""
        for paid_for in self.links.get(reversal.payment_intent, ()):
            records = [self.payments[paid_for]] if paid_for in self.payments else self.plans.invoices.get(paid_for, ())
            for record in records:
                if reversals.in_another_currency(reversal.currency, record.currency):
                    return record.currency
        return None

    def _refunded_charge(self, charge: RefundedCharge, notice: Notice) -> Outcome:
        account = self._revalue(charge.payment_intent, notice)
        if account is None:
            return replace(self._unmatched(charge.payment_intent, notice), is_ours=charge.is_ours)
        known = (r for r in self.reversals.values() if r.payment_intent == charge.payment_intent)
        if notice.asked or reversals.explain(charge, known):
            return Outcome("applied", "its refunds are recorded", account)
        return Outcome("waiting", "it does not list its refunds", account, retry_in_s=0, ask=True)

    def _revalue(self, payment_intent: str, notice: Notice) -> str | None:
        """Mark what a PaymentIntent paid for as in need of settling. Returns the account, if that is known."""
        account = None
        for paid_for in self.links.get(payment_intent, ()):
            if paid_for in self.payments:
                self.news.payments[paid_for] = self.payments[paid_for]
                account = self.payments[paid_for].account
            for invoice in self.plans.invoices.get(paid_for, ()):
                self.news.settle_plan(invoice)
                account = invoice.account
            self.news.events.setdefault(paid_for, notice.event_id)
        return account

    def _unmatched(self, payment_intent: str, reversal: Notice | None = None) -> Outcome:
        """Its payment wakes it. A reversal is worth one question to Stripe, in case a link was lost."""
        linked = self.links.get(payment_intent, ())
        reason = f"no payment of ours is known for {payment_intent}"
        asked = bool(reversal and (reversal.asked or reversal.unknown_to_stripe))
        ask = bool(reversal) and not (asked or linked)
        return Outcome("waiting", reason, None, (payment_intent, *linked), ask=ask, is_ours=False, asked=asked)


def _links(facts: Iterable[Fact]) -> Iterator[tuple[str, str]]:
    for fact in facts:
        match fact:
            case Checkout(mode="payment", payment_intent=str(intent)) | PaidInvoice(payment_intent=str(intent)):
                yield intent, fact.id
            case InvoicePayment(invoice=str(invoice)) | RefundedCharge(invoice=str(invoice)):
                yield fact.payment_intent, invoice
