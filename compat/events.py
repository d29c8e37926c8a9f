"""Settling and calls to Stripe, in the forms that earlier releases gave it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Self, TypeVar, cast

from shared.catalog.model import Catalog
from shared.events.changes import ChangeSet, Dispute, Merged, Unsettled
from shared.events.known_state import KnownState
from shared.events.plans import Plans
from shared.events.settle import Settlement, merge, post
from shared.gateway.client import Gateway
from shared.gateway.facts import (
    CardSaved,
    Charged,
    DeletedCustomer,
    Fact,
    FactBatch,
    FailedStart,
    InvoicePayment,
    Reversal,
)
from shared.gateway.provisioning import Endpoint
from shared.inbox.outcome import Outcome
from shared.payments.emails import Address
from shared.payments.model import Payment
from shared.postgres.database import Write
from shared.postgres.pool import Connection
from shared.runtime import Runtime
from shared.subscriptions.billing import BalanceChange
from shared.subscriptions.invoices import Invoice
from shared.subscriptions.model import Subscription
from shared.subscriptions.recent import UNCHANGED

T = TypeVar("T")


@dataclass
class News:
    """A `ChangeSet` that has a field for each kind of record. It can be passed wherever a `ChangeSet` can."""

    payments: dict[str, Payment] = field(default_factory=dict)
    settled: set[str] = field(default_factory=set)
    invoices: dict[str, Invoice] = field(default_factory=dict)
    plans: set[tuple[str, str]] = field(default_factory=set)
    subscriptions: dict[str, Subscription] = field(default_factory=dict)
    reversals: dict[str, Reversal] = field(default_factory=dict)
    deleted_customers: set[str] = field(default_factory=set)
    events: dict[str, str | None] = field(default_factory=dict)
    arrived: set[str] = field(default_factory=set)
    customers: dict[str, str | None] = field(default_factory=dict)
    balance_changes: list[BalanceChange] = field(default_factory=list)
    failed_starts: set[str] = field(default_factory=set)
    collected: list[InvoicePayment] = field(default_factory=list)
    charged: list[Charged] = field(default_factory=list)
    emails: set[Address] = field(default_factory=set)
    subscribers: set[str] = field(default_factory=set)
    cards: list[CardSaved] = field(default_factory=list)
    disputes: list[tuple[str, int]] = field(default_factory=list)
    since: dict[str, int] = field(default_factory=dict)

    @property
    def unsettled(self) -> dict[str, Unsettled]:
        return {key: Unsettled(self.customers.get(key), self.since.get(key, UNCHANGED)) for _, key in self.plans}

    def add(self, record: Merged) -> None:
        match record:
            case Subscription():
                self.subscriptions[record.id] = record
            case Reversal():
                self.reversals[record.id] = record
            case DeletedCustomer():
                self.deleted_customers.add(record.id)
            case FailedStart():
                self.failed_starts.add(record.subscription)
            case Address():
                self.emails.add(record)
            case _:
                self._lists()[type(record)].append(record)

    def of(self, kind: type[T]) -> list[T]:
        held: dict[type, Iterable[Any]] = {
            **self._lists(),
            Subscription: self.subscriptions.values(),
            Reversal: self.reversals.values(),
            DeletedCustomer: map(DeletedCustomer, self.deleted_customers),
            FailedStart: (FailedStart("", subscription, None) for subscription in self.failed_starts),
            Address: self.emails,
        }
        return list(held[kind])

    def settle_plan(self, record: Invoice | Subscription, since: int = UNCHANGED) -> None:
        changes = ChangeSet()
        changes.settle_plan(record, since)
        [(key, unsettled)] = changes.unsettled.items()
        self.plans.add((record.account, key))
        self.customers[key] = unsettled.customer or self.customers.get(key)
        if unsettled.since < self.since.get(key, UNCHANGED):
            self.since[key] = unsettled.since

    def saving_facts(self) -> list[Write]:
        return ChangeSet.saving_facts(cast(ChangeSet, self))

    def _lists(self) -> dict[type, list[Any]]:
        return {
            BalanceChange: self.balance_changes,
            InvoicePayment: self.collected,
            Charged: self.charged,
            CardSaved: self.cards,
            Dispute: self.disputes,
        }


class Knowledge(KnownState):
    """A `KnownState` that gathers `News`. It takes the arguments of 0.2.0, or 0.1.0's, which begin with a catalog."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        if "catalog" in keywords or (arguments and isinstance(arguments[0], Catalog)):
            arguments, keywords = _as_since_0_2(*arguments, **keywords), {}
        if "news" in keywords:
            keywords["changes"] = keywords.pop("news")
        super().__init__(*arguments, **keywords)

    @classmethod
    async def lock(cls, connection: Connection, facts: Sequence[Fact], catalog: Catalog, now: datetime) -> Self:
        known = await super().lock(connection, facts, catalog, now)
        known.changes = known.plans.changes = cast(ChangeSet, News(arrived=known.changes.arrived))
        return known

    def hear(self, notices: Sequence[FactBatch]) -> list[Outcome]:
        return self.merge(notices)

    @property
    def news(self) -> News:
        return cast(News, self.changes)

    @property
    def catalog(self) -> Catalog:
        return self.plans.catalog

    @property
    def invoices(self) -> dict[str, tuple[str, str]]:
        return {key: (first.account, first.subscription) for key, (first, *_) in self.plans.invoices.items()}

    @property
    def subscriptions(self) -> dict[str, Subscription]:
        return self.plans.subscriptions

    @property
    def owners(self) -> dict[str, str]:
        return self.plans.owners


def _as_since_0_2(
    catalog: Catalog,
    now: datetime,
    links: dict[str, list[str]],
    payments: dict[str, Payment],
    invoices: dict[str, tuple[str, str]],
    subscriptions: dict[str, Subscription],
    owners: dict[str, str],
    reversals: dict[str, Reversal],
    news: News,
) -> tuple[object, ...]:
    """0.1.0 knew only the account and the subscription of an invoice. With no lines, all of that is valued again."""
    records = {key: [Invoice(key, *whose, 0, "", now, [])] for key, whose in invoices.items()}
    plans = Plans(catalog, records, subscriptions, {}, {}, owners, cast(ChangeSet, news))
    return now, links, set(), payments, plans, reversals, news


async def hear(runtime: Runtime, connection: Connection, notices: Sequence[FactBatch]) -> tuple[list[Outcome], News]:
    facts = [fact for notice in notices for fact in notice.facts]
    known = await Knowledge.lock(connection, facts, runtime.catalog, runtime.clock.now())
    return known.hear(notices), known.news


async def settle(runtime: Runtime, connection: Connection, notices: Sequence[FactBatch]) -> Settlement:
    return await post(runtime, connection, *await merge(runtime, connection, notices))


nothing = property(lambda _: None)  # what a top-up had for `invoice` and `email`, when it was a `Checkout`
to_take = property(lambda posting: posting.needs.total())


async def configure_portal(self: Gateway, prices_by_product: Mapping[str, list[str]], digest: str = "") -> str:
    return await self.provisioning.create_portal(prices_by_product, digest)


async def endpoints(self: Gateway) -> list[Endpoint]:
    return await self.provisioning.endpoints()
