"""What a batch of facts has changed, and so what must be saved and settled."""

from dataclasses import dataclass, field

from shared.gateway.facts import CardSaved, Charged, InvoicePayment, Reversal
from shared.payments.emails import Address
from shared.payments.intents import saving_charged, saving_collected
from shared.payments.model import Payment
from shared.payments.reversals import saving_reversals
from shared.postgres.database import Write
from shared.subscriptions.billing import BalanceChange, saving_balance_changes
from shared.subscriptions.invoices import Invoice
from shared.subscriptions.model import Subscription
from shared.subscriptions.store import saving_failed_starts, saving_subscriptions


@dataclass(slots=True)
class News:
    payments: dict[str, Payment] = field(default_factory=dict)
    settled: set[str] = field(default_factory=set)  # payments whose status has changed
    invoices: dict[str, Invoice] = field(default_factory=dict)
    plans: set[tuple[str, str]] = field(default_factory=set)  # (account, subscription) to settle
    subscriptions: dict[str, Subscription] = field(default_factory=dict)
    reversals: dict[str, Reversal] = field(default_factory=dict)
    deleted_customers: set[str] = field(default_factory=set)
    events: dict[str, str | None] = field(default_factory=dict)  # the event behind each payment's change
    arrived: set[str] = field(default_factory=set)  # ids that other events may be waiting for
    customers: dict[str, str | None] = field(default_factory=dict)  # of the subscriptions to settle, where known
    balance_changes: list[BalanceChange] = field(default_factory=list)
    failed_starts: set[str] = field(default_factory=set)
    collected: list[InvoicePayment] = field(default_factory=list)
    charged: list[Charged] = field(default_factory=list)
    emails: set[Address] = field(default_factory=set)
    subscribers: set[str] = field(default_factory=set)  # accounts whose current subscription may have changed
    cards: list[CardSaved] = field(default_factory=list)
    disputes: list[tuple[str, int]] = field(default_factory=list)  # whose, and when each was opened
    since: dict[str, int] = field(default_factory=dict)  # by subscription: the start of the earliest period with news

    def settle_plan(self, record: Invoice | Subscription) -> None:
        subscription = record.subscription if isinstance(record, Invoice) else record.id
        self.plans.add((record.account, subscription))
        self.customers[subscription] = record.customer or self.customers.get(subscription)
        if isinstance(record, Invoice):
            start = min((line.start for line in record.lines), default=0)
            self.since[subscription] = min(start, self.since.get(subscription, start))

    def saving_facts(self) -> list[Write]:
        """Those that posting reads. Payments and invoices are saved with what was posted for them."""
        return [
            saving_reversals(self.reversals.values()),
            saving_subscriptions(self.subscriptions.values()),
            saving_balance_changes(self.balance_changes),
            saving_failed_starts(self.failed_starts),
            saving_collected(self.collected),
            saving_charged(self.charged),
        ]
