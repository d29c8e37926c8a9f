"""What is known of the Stripe objects that a batch of facts names, and the rule for hearing each fact."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Self

from msgspec.structs import replace

from shared.catalog import Catalog
from shared.database import Connection, lock_ids
from shared.events.outcome import Outcome
from shared.gateway.facts import (
    ACCOUNT_KEY,
    Checkout,
    DeletedCustomer,
    Fact,
    InvoicePayment,
    Notice,
    PaidInvoice,
    RefundedCharge,
    Reversal,
    State,
    SubscriptionSnapshot,
)
from shared.payments import customers, reversals
from shared.payments.payment import Payment
from shared.payments.store import load_payments
from shared.subscriptions import state
from shared.subscriptions.invoices import Invoice, freeze, locate_invoices, unknown_prices

# Within a batch, each kind of fact is heard after those it may depend on.
_HEARING_ORDER = (
    SubscriptionSnapshot,
    PaidInvoice,
    Checkout,
    InvoicePayment,
    Reversal,
    RefundedCharge,
    DeletedCustomer,
)
_FIRST_INVOICE_WAIT_S = 2


@dataclass(slots=True)
class News:
    """What a batch has changed."""

    payments: dict[str, Payment] = field(default_factory=dict)
    settled: set[str] = field(default_factory=set)  # payments whose status has changed
    invoices: dict[str, Invoice] = field(default_factory=dict)
    plans: set[tuple[str, str]] = field(default_factory=set)  # (account, subscription) to settle
    subscriptions: dict[str, state.Subscription] = field(default_factory=dict)
    reversals: dict[str, Reversal] = field(default_factory=dict)
    deleted_customers: set[str] = field(default_factory=set)
    events: dict[str, str | None] = field(default_factory=dict)  # the event behind each payment's change
    arrived: set[str] = field(default_factory=set)  # ids that other events may be waiting for


@dataclass(slots=True)
class Knowledge:
    catalog: Catalog
    now: datetime
    links: dict[str, list[str]]  # what each PaymentIntent paid for
    payments: dict[str, Payment]
    invoices: dict[str, tuple[str, str]]  # each one's account and subscription
    subscriptions: dict[str, state.Subscription]
    owners: dict[str, str]  # each customer's account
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
        await lock_ids(connection, followed | {intent for intent, _ in new_links})
        arrived = await reversals.save_links(connection, new_links)
        links = await reversals.load_links(connection, followed)

        paid_for = {payment for payments in links.values() for payment in payments}
        checkouts = [fact for fact in facts if isinstance(fact, Checkout)]
        sessions = paid_for | {checkout.id for checkout in checkouts}
        invoices = paid_for | {fact.id for fact in facts if isinstance(fact, PaidInvoice)}
        invoices |= {c.invoice for c in checkouts if c.invoice and c.mode == "subscription"}
        unowned = [f for f in facts if isinstance(f, SubscriptionSnapshot | PaidInvoice) and f.account is None]
        subscriptions = {fact.id for fact in facts if isinstance(fact, SubscriptionSnapshot)}
        subscriptions |= {fact.subscription for fact in unowned if isinstance(fact, PaidInvoice)}
        customer_ids = {fact.customer for fact in unowned if fact.customer}
        customer_ids |= {fact.id for fact in facts if isinstance(fact, DeletedCustomer)}
        await lock_ids(connection, sessions | invoices | subscriptions | customer_ids)
        return cls(
            catalog,
            now,
            links,
            await load_payments(connection, sessions),
            await locate_invoices(connection, invoices),
            await state.load_subscriptions(connection, subscriptions),
            await customers.load_owners(connection, customer_ids),
            await reversals.load_reversals(connection, followed),
            News(arrived=arrived),
        )

    def hear(self, notices: Sequence[Notice]) -> list[Outcome]:
        outcomes: list[list[Outcome]] = [[] for _ in notices]
        heard = [(fact, index) for index, notice in enumerate(notices) for fact in notice.facts]
        for fact, index in sorted(heard, key=lambda pair: _HEARING_ORDER.index(type(pair[0]))):
            outcomes[index].append(self._hear(fact, notices[index]))
        return [max(reversed(several), key=lambda outcome: outcome.urgency) for several in outcomes]

    def _hear(self, fact: Fact, notice: Notice) -> Outcome:
        match fact:
            case Checkout():
                return self._checkout(fact, notice)
            case PaidInvoice():
                return self._invoice(fact, notice)
            case SubscriptionSnapshot():
                return self._subscription(fact, notice)
            case Reversal():
                return self._reversal(fact, notice)
            case RefundedCharge():
                return self._refunded_charge(fact, notice)
            case InvoicePayment():
                account = self._revalue(fact.payment_intent, notice)
                return (
                    Outcome("applied", "payment linked", account) if account else self._unmatched(fact.payment_intent)
                )
            case DeletedCustomer():
                if fact.id not in self.owners:
                    return Outcome("ignored", "the customer is not linked to an account")
                self.news.deleted_customers.add(fact.id)
                return Outcome("applied", "customer deleted", self.owners[fact.id])

    def _checkout(self, checkout: Checkout, notice: Notice) -> Outcome:
        payment = self.payments.get(checkout.id) or Payment.first_heard_of(checkout, self.now)
        self.payments[checkout.id] = self.news.payments[checkout.id] = payment
        outcome = None
        invoice = checkout.invoice if checkout.mode == "subscription" else None
        if invoice and invoice not in self.invoices and checkout.status == "completed" and not notice.asked:
            # To the app that polls, `completed` must mean that the credits are there.
            checkout = replace(checkout, status="pending")
            reason = "its first invoice has not come yet"
            outcome = Outcome("waiting", reason, payment.account, (invoice,), _FIRST_INVOICE_WAIT_S, ask=True)
        before = payment.status
        payment.hear(checkout, self.now)
        if payment.status != before:
            self.news.settled.add(checkout.id)
            self.news.events[checkout.id] = notice.event_id
        return outcome or Outcome("applied", f"the payment is {payment.status}", payment.account)

    def _invoice(self, paid: PaidInvoice, notice: Notice) -> Outcome:
        if paid.id in self.invoices:  # another copy may name a PaymentIntent that the first did not
            self.news.plans.add(self.invoices[paid.id])
            return Outcome("applied", "the invoice was recorded already", self.invoices[paid.id][0])
        if paid.has_more_lines:
            return Outcome(
                "waiting", "its lines are cut off", paid.account, retry_in_s=0, ask=True, is_ours=bool(paid.account)
            )
        account = self._owner(paid, paid.subscription, (line.price for line in paid.lines))
        if isinstance(account, Outcome):
            return account
        if unknown := unknown_prices(self.catalog, paid):
            return _lacking(unknown, account)
        self.invoices[paid.id] = (account, paid.subscription)
        self.news.invoices[paid.id] = freeze(self.catalog, paid, account)
        self.news.plans.add((account, paid.subscription))
        self.news.events[paid.id] = notice.event_id
        self.news.arrived.add(paid.id)
        return Outcome("applied", "invoice recorded", account)

    def _subscription(self, snapshot: SubscriptionSnapshot, notice: Notice) -> Outcome:
        prices = [item.price for item in snapshot.state.items]
        account = self._owner(snapshot, snapshot.id, prices)
        if isinstance(account, Outcome):
            return replace(account, waiting_for=account.waiting_for or (snapshot.id,))  # it may turn out to be ours
        now, known = self._plan_only(snapshot.state), self.subscriptions.get(snapshot.id)
        if now.items:
            offer = self.catalog.by_stripe_price[now.items[0].price]
            plan, cycle = offer.plan_id, offer.cycle
        elif known and now.status in state.ENDED:  # an end is an end, on whatever price
            now, plan, cycle = replace(now, items=known.state.items), known.plan, known.cycle
        else:
            return replace(_lacking(prices, account), waiting_for=(snapshot.id,))
        heard = state.Subscription(
            id=snapshot.id,
            account=account,
            customer=snapshot.customer,
            plan=plan,
            cycle=cycle,
            created=snapshot.created,
            had_trial=snapshot.had_trial,
            state=now,
            previous=snapshot.previous and self._plan_only(snapshot.previous),
            as_of=snapshot.as_of,
        )
        kept = state.newer(known, heard, asked=notice.asked)
        if kept is None:
            return _conflicting(account)
        if known is None:
            self.news.arrived.add(heard.id)
        self.subscriptions[heard.id] = self.news.subscriptions[heard.id] = kept
        return Outcome("applied", f"the subscription is {kept.state.status}", account)

    def _plan_only(self, whole: State) -> State:
        return replace(whole, items=tuple(i for i in whole.items if i.price in self.catalog.by_stripe_price)[:1])

    def _owner(
        self, fact: SubscriptionSnapshot | PaidInvoice, subscription: str, prices: Iterable[str]
    ) -> str | Outcome:
        """The account that the metadata names; or else the subscription's, or else the customer's."""
        if fact.account:
            return fact.account
        if subscription in self.subscriptions:
            return self.subscriptions[subscription].account
        if self.catalog.by_stripe_price.keys().isdisjoint(prices):
            return Outcome("ignored", f"it has neither metadata.{ACCOUNT_KEY} nor a price in the catalog")
        customer = fact.customer or "(none)"
        reason = f"customer {customer} is not linked to an account"
        return self.owners.get(customer) or Outcome("waiting", reason, waiting_for=(customer, subscription))

    def _reversal(self, heard: Reversal, notice: Notice) -> Outcome:
        kept = reversals.newer(self.reversals.get(heard.id), heard, asked=notice.asked)
        if kept:
            self.reversals[heard.id] = self.news.reversals[heard.id] = kept
        account = self._revalue(heard.payment_intent, notice)
        if kept is None:
            return replace(_conflicting(account), is_ours=account is not None)
        if account is None:
            return self._unmatched(heard.payment_intent, ask=not notice.asked)
        return Outcome("applied", f"the {kept.kind} is {kept.status}", account)

    def _refunded_charge(self, charge: RefundedCharge, notice: Notice) -> Outcome:
        account = self._revalue(charge.payment_intent, notice)
        if account is None:
            return replace(self._unmatched(charge.payment_intent, ask=not notice.asked), is_ours=charge.is_ours)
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
            elif paid_for in self.invoices:
                self.news.plans.add(self.invoices[paid_for])
                account, _ = self.invoices[paid_for]
            self.news.events.setdefault(paid_for, notice.event_id)
        return account

    def _unmatched(self, payment_intent: str, *, ask: bool = False) -> Outcome:
        linked = self.links.get(payment_intent, ())
        reason = f"no payment of ours is known for {payment_intent}"
        return Outcome("waiting", reason, None, (payment_intent, *linked), ask=ask and not linked, is_ours=False)


def _links(facts: Iterable[Fact]) -> Iterator[tuple[str, str]]:
    for fact in facts:
        match fact:
            case Checkout(mode="payment", payment_intent=str(intent)) | PaidInvoice(payment_intent=str(intent)):
                yield intent, fact.id
            case InvoicePayment(invoice=str(invoice)) | RefundedCharge(invoice=str(invoice)):
                yield fact.payment_intent, invoice


def _lacking(prices: Iterable[str], account: str) -> Outcome:
    return Outcome("dead", f"the catalog has no plan with the price {', '.join(sorted(prices))}", account)


def _conflicting(account: str | None) -> Outcome:
    return Outcome("waiting", "it conflicts with another snapshot of the same second", account, retry_in_s=0, ask=True)
