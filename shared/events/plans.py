"""The rules for merging facts about subscriptions: which account each belongs to, and what to record."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

from msgspec.structs import replace

from shared.catalog.model import Catalog
from shared.events.changes import ChangeSet
from shared.gateway.facts import (
    ACCOUNT_KEY,
    Checkout,
    Fact,
    FactBatch,
    FailedStart,
    InvoiceLine,
    PaidInvoice,
    State,
    SubscriptionSnapshot,
)
from shared.inbox.outcome import Outcome, conflicting, most_urgent
from shared.payments.store import load_buyers
from shared.postgres.database import Reader
from shared.subscriptions.billing import BalanceChange
from shared.subscriptions.invoices import Invoice, freeze, trial_is_in_doubt, unknown_prices
from shared.subscriptions.model import ENDED, Subscription, newer
from shared.subscriptions.store import last_payers, load_subscriptions


def subscriptions_to_read(facts: Iterable[Fact]) -> set[str]:
    """The subscriptions to lock and read before merging these facts. An ordinary invoice needs none."""
    found = set()
    for fact in facts:
        match fact:
            case SubscriptionSnapshot():
                found.add(fact.id)
            case Checkout(subscription=str(subscription)) | FailedStart(subscription=subscription):
                found.add(subscription)
            case PaidInvoice():
                for subscription, lines in fact.lines_by_subscription().items():
                    if not fact.account_of(subscription) or any(line.bills_nothing for line in lines):
                        found.add(subscription)
    return found


@dataclass(slots=True)
class Plans:
    catalog: Catalog
    invoices: dict[str, list[Invoice]]  # by Stripe's id
    subscriptions: dict[str, Subscription]
    buyers: dict[str, str]  # the account of each subscription's Checkout
    payers: dict[str, str]  # the account of each subscription's latest invoice
    owners: dict[str, str]  # each customer's account
    changes: ChangeSet

    @classmethod
    async def read(
        cls,
        reader: Reader,
        facts: Sequence[Fact],
        catalog: Catalog,
        invoices: dict[str, list[Invoice]],
        owners: dict[str, str],
        changes: ChangeSet,
    ) -> Self:
        paid = [fact for fact in facts if isinstance(fact, PaidInvoice)]
        subscriptions = await load_subscriptions(reader, subscriptions_to_read(facts))
        unnamed = {key for each in paid for key in each.lines_by_subscription() if not each.account_of(key)}
        payers = await last_payers(reader, unnamed - subscriptions.keys())
        payers |= {each.subscription: each.account for each in paid if each.subscription and each.account}
        unnamed |= {fact.id for fact in facts if isinstance(fact, SubscriptionSnapshot) and fact.account is None}
        buyers = {each.subscription: each.account for each in facts if isinstance(each, Checkout) and each.subscription}
        return cls(
            catalog, invoices, subscriptions, buyers | await load_buyers(reader, unnamed), payers, owners, changes
        )

    def invoice(self, paid: PaidInvoice, batch: FactBatch) -> Outcome:
        if paid.customer and paid.amounts and paid.amounts.meets_credit:
            self.changes.add(BalanceChange(paid.id, paid.customer, paid.amounts))
        recorded, parts = self.invoices.get(paid.id, []), paid.lines_by_subscription()
        for invoice in recorded:  # another copy may name a PaymentIntent that the first did not
            self.changes.settle_plan(invoice)
            parts.pop(invoice.subscription, None)
        has_no_more = not parts and not paid.has_more_lines
        if recorded and (has_no_more or recorded[0].amounts is None):  # the first release kept all lines in one record
            return Outcome("applied", "the invoice was recorded already", recorded[0].account)
        if paid.has_more_lines:
            account = recorded[0].account if recorded else paid.account
            return Outcome("waiting", "its lines are cut off", account, retry_in_s=0, ask=True)
        outcomes = [self._part(paid, subscription, lines, batch) for subscription, lines in parts.items()]
        return most_urgent(outcomes or [Outcome("ignored", "the invoice is not a subscription's")])

    def _part(self, paid: PaidInvoice, subscription: str, lines: list[InvoiceLine], batch: FactBatch) -> Outcome:
        known = self.subscriptions.get(subscription)
        account = (
            paid.account_of(subscription)
            or (known.account if known else None)
            or self.buyers.get(subscription)
            or self.payers.get(subscription)
        )
        prices = [line.price for line in lines]
        if account is None and subscription != paid.subscription:
            return self._stranger(prices) or Outcome(
                "waiting", f"its subscription {subscription} is not known", waiting_for=(subscription,), is_ours=False
            )
        owner = account or self._by_customer(paid.customer, subscription, prices)
        if isinstance(owner, Outcome):
            return owner
        if unknown := unknown_prices(self.catalog, paid, subscription):
            return self._lacking(unknown, owner)
        seen = known.state if known else None
        if not batch.asked and trial_is_in_doubt(self.catalog, lines, seen):
            return Outcome("waiting", "it may be for a trial", owner, (subscription,), retry_in_s=0, ask=True)
        invoice = freeze(self.catalog, paid, owner, subscription, seen)
        self.invoices.setdefault(paid.id, []).append(invoice)
        self.changes.invoices[invoice.id] = invoice
        self.changes.settle_plan(invoice)
        self.changes.events[paid.id] = batch.event_id
        self.changes.arrived.update((paid.id, subscription))
        return Outcome("applied", "invoice recorded", owner)

    def subscription(self, snapshot: SubscriptionSnapshot, batch: FactBatch) -> Outcome:
        prices, known = [item.price for item in snapshot.state.items], self.subscriptions.get(snapshot.id)
        account = (
            snapshot.account
            or self.buyers.get(snapshot.id)
            or (known.account if known else self._by_customer(snapshot.customer, snapshot.id, prices))
        )
        if isinstance(account, Outcome):
            return replace(account, waiting_for=(snapshot.id, *account.waiting_for))  # it may later prove to be ours
        now = self._plan_only(snapshot.state)
        if now.items:
            offer = self.catalog.by_stripe_price[now.items[0].price]
            plan, cycle = offer.plan_id, offer.cycle
        elif known and now.status in ENDED:  # record an ending even if its price is not in the catalog
            now, plan, cycle = replace(now, items=known.state.items), known.plan, known.cycle
        else:
            lacking = self._lacking(prices, account)
            return replace(lacking, waiting_for=(snapshot.id, *lacking.waiting_for))
        heard = Subscription(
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
        kept = newer(known, heard, asked=batch.asked)
        if kept is None:
            return conflicting(account)
        if known is None:
            self.changes.arrived.add(heard.id)
            self.changes.settle_plan(kept, since=0)  # the creation date affects the first prorations
        if kept != known:  # the owner, trial and status all affect the subscription's months
            self.subscriptions[heard.id] = kept
            self.changes.add(kept)
            self.changes.settle_plan(kept)
        if known is None or (known.account, known.state) != (kept.account, kept.state):
            self.changes.subscribers.update((kept.account, (known or kept).account))
        return Outcome("applied", f"the subscription is {kept.state.status}", account)

    def failed_start(self, failure: FailedStart) -> Outcome:
        self.changes.add(failure)  # stored even if unknown: the subscription may turn out to be ours
        known = self.subscriptions.get(failure.subscription)
        if account := failure.account or (known and known.account):
            self.changes.subscribers.add(account)
            return Outcome("applied", "the subscription's first invoice failed", account)
        return Outcome("ignored", "the subscription is not known")

    def _plan_only(self, whole: State) -> State:
        return replace(whole, items=tuple(i for i in whole.items if i.price in self.catalog.by_stripe_price)[:1])

    def _by_customer(self, customer: str | None, subscription: str, prices: Collection[str]) -> str | Outcome:
        """Find the account by Stripe customer: the last resort, when nothing else names a subscription's account."""
        customer = customer or "(none)"
        unlinked = Outcome(
            "waiting", f"customer {customer} is not linked to an account", None, (customer, subscription)
        )
        return self._stranger(prices) or self.owners.get(customer) or unlinked

    def _stranger(self, prices: Collection[str]) -> Outcome | None:
        if not self.catalog.by_stripe_price.keys().isdisjoint(prices):
            return None
        reason = f"it has neither metadata.{ACCOUNT_KEY} nor a price in the catalog"
        return Outcome("ignored", reason, waiting_for=self._awaited(prices))

    def _lacking(self, prices: Collection[str], account: str) -> Outcome:
        reason = f"the catalog has no plan with the price {', '.join(sorted(prices))}"
        return Outcome("dead", reason, account, self._awaited(prices))

    def _awaited(self, prices: Collection[str]) -> tuple[str, ...]:
        """The prices that an event should wait for. During a rolling deploy, another worker's catalog may have them."""
        return tuple(sorted(set(prices) - set(self.catalog.add_on_stripe_prices)))
