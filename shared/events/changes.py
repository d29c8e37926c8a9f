"""What merging a batch of facts has changed, and so what must be saved and settled."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from shared.gateway.facts import CardSaved, Charged, DeletedCustomer, FailedStart, InvoicePayment, Reversal
from shared.payments.emails import Address
from shared.payments.intents import saving_charged, saving_collected
from shared.payments.model import Payment
from shared.payments.reversals import saving_reversals
from shared.postgres.database import Write
from shared.subscriptions.billing import BalanceChange, saving_balance_changes
from shared.subscriptions.invoices import Invoice
from shared.subscriptions.model import Subscription
from shared.subscriptions.recent import UNCHANGED
from shared.subscriptions.store import saving_failed_starts, saving_subscriptions

T = TypeVar("T")


class Dispute(NamedTuple):
    account: str
    opened_at: int


# Records that are stored or acted on exactly as they were merged.
Merged = (
    Reversal
    | Subscription
    | BalanceChange
    | FailedStart
    | InvoicePayment
    | Charged
    | DeletedCustomer
    | Address
    | CardSaved
    | Dispute
)


class Unsettled(NamedTuple):
    """A subscription whose invoices must be valued again."""

    customer: str | None = None
    since: int = UNCHANGED  # the start of the earliest period that has changed


@dataclass(frozen=True, slots=True)
class ChangeSet:
    payments: dict[str, Payment] = field(default_factory=dict)  # to settle
    settled: set[str] = field(default_factory=set)  # ids of the payments whose status has changed
    invoices: dict[str, Invoice] = field(default_factory=dict)  # newly recorded
    unsettled: dict[str, Unsettled] = field(default_factory=dict)  # by subscription
    records: list[Merged] = field(default_factory=list)
    events: dict[str, str | None] = field(default_factory=dict)  # the event behind each payment's or invoice's change
    arrived: set[str] = field(default_factory=set)  # ids that other events may be waiting for
    subscribers: set[str] = field(default_factory=set)  # accounts whose current subscription may have changed

    def add(self, record: Merged) -> None:
        self.records.append(record)

    def of(self, kind: type[T]) -> list[T]:
        return [record for record in self.records if isinstance(record, kind)]

    def settle_plan(self, record: Invoice | Subscription, since: int = UNCHANGED) -> None:
        """Mark the record's subscription for revaluing, from `since` or from the invoice's first period."""
        subscription = record.id
        if isinstance(record, Invoice):
            subscription, since = record.subscription, min((line.start for line in record.lines), default=0)
        before = self.unsettled.get(subscription, Unsettled())
        self.unsettled[subscription] = Unsettled(record.customer or before.customer, min(since, before.since))

    def saving_facts(self) -> list[Write]:
        """Writes for the records that posting reads. Payments and invoices are saved later, with their postings."""
        return [  # of several snapshots of one reversal or subscription, the last is the one to keep
            saving_reversals({each.id: each for each in self.of(Reversal)}.values()),
            saving_subscriptions({each.id: each for each in self.of(Subscription)}.values()),
            saving_balance_changes(self.of(BalanceChange)),
            saving_failed_starts({failure.subscription for failure in self.of(FailedStart)}),
            saving_collected(self.of(InvoicePayment)),
            saving_charged(self.of(Charged)),
        ]
