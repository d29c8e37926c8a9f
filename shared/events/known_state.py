"""The stored state of the Stripe objects that some facts refer to, and the rules for merging each fact into it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Self

from msgspec.structs import replace

from shared.catalog.model import Catalog
from shared.events.changes import ChangeSet, Dispute
from shared.events.plans import Plans, subscriptions_to_read
from shared.gateway.facts import (
    CardSaved,
    Charged,
    Checkout,
    DeletedCustomer,
    Fact,
    FactBatch,
    FailedStart,
    InvoicePayment,
    PaidInvoice,
    PaymentFact,
    RefundedCharge,
    Reversal,
    SubscriptionSnapshot,
    TopUpPayment,
)
from shared.inbox.outcome import Outcome, conflicting, most_urgent
from shared.payments import customers, intents, reversals
from shared.payments.emails import Address
from shared.payments.model import Payment
from shared.payments.store import load_payments
from shared.postgres.database import lock_ids
from shared.postgres.pool import Connection
from shared.subscriptions.store import find_invoices

# Facts are merged in this order, so that each kind comes after the kinds that it may depend on.
_MERGING_ORDER = (
    SubscriptionSnapshot,
    PaidInvoice,
    FailedStart,
    Checkout,
    TopUpPayment,
    InvoicePayment,
    Charged,
    Reversal,
    RefundedCharge,
    CardSaved,
    DeletedCustomer,
)
_FIRST_INVOICE_WAIT_S = 2


@dataclass(slots=True)
class KnownState:
    now: datetime
    links: dict[str, list[str]]  # what each PaymentIntent paid for
    currencies: set[tuple[str, str]]  # (PaymentIntent, currency) pairs for which the charged amount is known
    payments: dict[str, Payment]
    plans: Plans
    reversals: dict[str, Reversal]
    changes: ChangeSet

    @classmethod
    async def lock(cls, connection: Connection, facts: Sequence[Fact], catalog: Catalog, now: datetime) -> Self:
        """Lock every id that could link these facts to others, then read the stored state.

        Without the locks, two related facts that commit at the same moment would miss each other. The lock order is
        PaymentIntents, then what they paid for. Accounts are locked last, when posting.
        """
        new_links = set(_links(facts))
        followed = {f.payment_intent for f in facts if isinstance(f, InvoicePayment | Reversal | RefundedCharge)}
        followed |= {fact.id for fact in facts if isinstance(fact, Charged)}
        await lock_ids(connection, followed | {intent for intent, _ in new_links})
        changes = ChangeSet(arrived=await intents.save_links(connection, new_links))
        links = await intents.load_links(connection, followed)

        paid_for = {payment for payments in links.values() for payment in payments}
        checkouts = [fact for fact in facts if isinstance(fact, Checkout)]
        sessions = paid_for | {fact.id for fact in facts if isinstance(fact, PaymentFact)}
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
            await Plans.read(connection, facts, catalog, recorded, owners, changes),
            await reversals.load_reversals(connection, reversed_intents),
            changes,
        )

    def merge(self, batches: Sequence[FactBatch]) -> list[Outcome]:
        outcomes: list[list[Outcome]] = [[] for _ in batches]
        heard = [(fact, index) for index, batch in enumerate(batches) for fact in batch.facts]
        for fact, index in sorted(heard, key=lambda pair: _MERGING_ORDER.index(type(pair[0]))):
            outcomes[index].append(self._merge(fact, batches[index]))
        return [most_urgent(several) for several in outcomes]

    def _merge(self, fact: Fact, batch: FactBatch) -> Outcome:
        match fact:
            case Checkout():
                return self._checkout(fact, batch)
            case TopUpPayment():
                return self._advance(self._payment_for(fact), fact, batch)
            case PaidInvoice():
                return self.plans.invoice(fact, batch)
            case SubscriptionSnapshot():
                return self.plans.subscription(fact, batch)
            case FailedStart():
                return self.plans.failed_start(fact)
            case Reversal():
                return self._reversal(fact, batch)
            case RefundedCharge():
                return self._refunded_charge(fact, batch)
            case InvoicePayment():
                return self._invoice_payment(fact, batch)
            case Charged():
                return self._charged(fact, batch)
            case CardSaved():
                self.changes.add(fact)
                return Outcome("applied", "a card was saved for top-ups", fact.account)
            case DeletedCustomer():
                if fact.id not in self.plans.owners:
                    return Outcome("ignored", "the customer is not linked to an account")
                self.changes.add(fact)
                return Outcome("applied", "customer deleted", self.plans.owners[fact.id])

    def _checkout(self, checkout: Checkout, batch: FactBatch) -> Outcome:
        payment, outcome = self._payment_for(checkout), None
        invoice = checkout.invoice if checkout.mode == "subscription" else None
        if invoice and invoice not in self.plans.invoices and checkout.status == "completed" and not batch.asked:
            # A polling app takes `completed` to mean that the credits are there, so wait for the invoice.
            checkout = replace(checkout, status="pending")
            reason = "its first invoice has not come yet"
            outcome = Outcome("waiting", reason, payment.account, (invoice,), _FIRST_INVOICE_WAIT_S, ask=True)
        if checkout.subscription and not payment.subscription:  # the subscription's events may be waiting for an owner
            self.changes.arrived.add(checkout.subscription)
        if checkout.email and checkout.status != "failed":
            self.changes.add(Address(payment.account, checkout.email.lower()))
        applied = self._advance(payment, checkout, batch)
        return outcome or applied

    def _payment_for(self, fact: PaymentFact) -> Payment:
        payment = self.payments.get(fact.id) or Payment.first_heard_of(fact, self.now)
        self.payments[fact.id] = self.changes.payments[fact.id] = payment
        return payment

    def _advance(self, payment: Payment, fact: PaymentFact, batch: FactBatch) -> Outcome:
        before = payment.status
        payment.merge(fact, self.now)
        if payment.status != before:
            self.changes.settled.add(fact.id)
            self.changes.events[fact.id] = batch.event_id
            if payment.subscription:  # a failed first payment changes which subscription is current
                self.changes.subscribers.add(payment.account)
        if payment.is_top_up:  # an event about the top-up's PaymentIntent may have come first, and be waiting
            self.changes.arrived.add(fact.id)
        return Outcome("applied", f"the payment is {payment.status}", payment.account)

    def _invoice_payment(self, payment: InvoicePayment, batch: FactBatch) -> Outcome:
        if payment.paid_cents is not None:
            self.changes.add(payment)
        account = self._revalue(payment.payment_intent, batch)
        return Outcome("applied", "payment linked", account) if account else self._unmatched(payment.payment_intent)

    def _charged(self, charged: Charged, batch: FactBatch) -> Outcome:
        if (charged.id, charged.currency) not in self.currencies:
            self.currencies.add((charged.id, charged.currency))
            self.changes.add(charged)
            if any(self._other_currency(each) for each in self.reversals.values() if each.payment_intent == charged.id):
                self.changes.arrived.add(charged.id)
            self._revalue(charged.id, batch)
        return Outcome("ignored", "")  # `Charged` always comes with another fact, which decides the event's outcome

    def _reversal(self, heard: Reversal, batch: FactBatch) -> Outcome:
        kept = reversals.newer(self.reversals.get(heard.id), heard, asked=batch.asked)
        if kept:
            self.reversals[heard.id] = kept
            self.changes.add(kept)
        account = self._revalue(heard.payment_intent, batch)
        if account is None:
            return self._unmatched(heard.payment_intent, batch)
        if heard.kind == "dispute":
            self.changes.add(Dispute(account, heard.created))
        if kept is None:
            return conflicting(account)
        paid_in = self._other_currency(kept)
        if paid_in and kept.status in reversals.COUNTS and (kept.payment_intent, kept.currency) not in self.currencies:
            reason = f"the {kept.kind} is in {kept.currency} and its payment in {paid_in}, so its share is not known"
            unknown = Outcome("dead", reason, account, (kept.payment_intent,))
            return unknown if batch.asked else replace(unknown, status="waiting", retry_in_s=0, ask=True)
        return Outcome("applied", f"the {kept.kind} is {kept.status}", account)

    def _other_currency(self, reversal: Reversal) -> str | None:
        """The currency of the reversed payment, if it differs from the reversal's."""
        for paid_for in self.links.get(reversal.payment_intent, ()):
            records = [self.payments[paid_for]] if paid_for in self.payments else self.plans.invoices.get(paid_for, ())
            for record in records:
                if reversals.in_another_currency(reversal.currency, record.currency):
                    return record.currency
        return None

    def _refunded_charge(self, charge: RefundedCharge, batch: FactBatch) -> Outcome:
        account = self._revalue(charge.payment_intent, batch)
        if account is None:
            return replace(self._unmatched(charge.payment_intent, batch), is_ours=charge.is_ours)
        known = (r for r in self.reversals.values() if r.payment_intent == charge.payment_intent)
        if batch.asked or reversals.explain(charge, known):
            return Outcome("applied", "its refunds are recorded", account)
        return Outcome("waiting", "it does not list its refunds", account, retry_in_s=0, ask=True)

    def _revalue(self, payment_intent: str, batch: FactBatch) -> str | None:
        """Mark whatever a PaymentIntent paid for as needing settlement. Returns the account, if it is known."""
        account = None
        for paid_for in self.links.get(payment_intent, ()):
            if paid_for in self.payments:
                self.changes.payments[paid_for] = self.payments[paid_for]
                account = self.payments[paid_for].account
            for invoice in self.plans.invoices.get(paid_for, ()):
                self.changes.settle_plan(invoice)
                account = invoice.account
            self.changes.events.setdefault(paid_for, batch.event_id)
        return account

    def _unmatched(self, payment_intent: str, reversal: FactBatch | None = None) -> Outcome:
        """Wait until the payment arrives. For a reversal, also ask Stripe once, in case the link to it was lost."""
        linked = self.links.get(payment_intent, ())
        reason = f"no payment of ours is known for {payment_intent}"
        asked = bool(reversal and (reversal.asked or reversal.unknown_to_stripe))
        ask = bool(reversal) and not (asked or linked)
        return Outcome("waiting", reason, None, (payment_intent, *linked), ask=ask, is_ours=False, asked=asked)


def _links(facts: Iterable[Fact]) -> Iterator[tuple[str, str]]:
    for fact in facts:
        match fact:
            case Checkout(mode="payment") | TopUpPayment() | PaidInvoice() if fact.payment_intent:
                yield fact.payment_intent, fact.id
            case InvoicePayment(invoice=str(invoice)) | RefundedCharge(invoice=str(invoice)):
                yield fact.payment_intent, invoice
