"""Stripe's objects as our own types, the same for every API version. Times are Unix seconds.

A fact describes an object's state, never what to do about it, so merging one twice changes nothing.
"""

from decimal import Decimal
from typing import ClassVar, Literal, Self

from msgspec import Struct
from msgspec.structs import astuple, replace

PaymentStatus = Literal["pending", "completed", "failed"]
ReversalKind = Literal["refund", "dispute"]
Mode = Literal["payment", "subscription"]

# Metadata keys that mark a Stripe object as ours.
ACCOUNT_KEY = "creditd_account"
CREDITS_KEY = "creditd_credits"
EXPIRY_KEY = "creditd_expires_days"
INSTANCE_KEY = "creditd_instance"
TOP_UP_KEY = "creditd_top_up"
CONSENT_KEY = "creditd_consent"

MAX_EXPIRIES = 25  # different expiries in one order: a Stripe metadata value holds at most 500 characters


def is_invoice(payment_id: str) -> bool:
    return payment_id.startswith("in_")


class Checkout(Struct, frozen=True):
    """A Checkout Session that sells something."""

    id: str
    account: str
    mode: Mode
    status: PaymentStatus
    credits: int
    total_cents: int
    currency: str
    created: int
    payment_intent: str | None = None
    subscription: str | None = None
    invoice: str | None = None
    expiring: dict[int, int] | None = None  # the credits that expire, keyed by their lifetime in days
    tax_cents: int = 0  # included in the total
    email: str | None = None

    def __repr__(self) -> str:
        return f"Checkout({self.id}, {self.status})"  # keeps the e-mail address out of logs and tracebacks


class TopUpPayment(Struct, frozen=True):
    """The invoice of an automatic top-up. The fields after `status` matter only once it is paid."""

    mode: ClassVar[Mode] = "payment"
    subscription: ClassVar[None] = None

    id: str
    account: str
    status: PaymentStatus
    credits: int = 0
    total_cents: int = 0
    currency: str = ""
    created: int = 0
    payment_intent: str | None = None
    expiring: dict[int, int] | None = None
    tax_cents: int = 0


PaymentFact = Checkout | TopUpPayment  # each is one row of `payments`


class CardSaved(Struct, frozen=True):
    """A Checkout Session in setup mode was completed."""

    id: str
    account: str
    setup_intent: str
    at: int


class Item(Struct, frozen=True):
    price: str
    period_start: int | None
    period_end: int | None


class State(Struct, frozen=True):
    """The part of a subscription that changes and that we care about."""

    status: str
    items: tuple[Item, ...]
    cancel_at_period_end: bool = False
    cancel_at: int | None = None
    account: str | None = None  # from the subscription's metadata
    trial_start: int | None = None
    trial_end: int | None = None
    collection_paused: bool = False


class SubscriptionSnapshot(Struct, frozen=True):
    id: str
    account: str | None
    customer: str | None
    created: int
    had_trial: bool
    state: State
    previous: State | None
    as_of: int


class InvoiceLine(Struct, frozen=True):
    """A line for a subscription's price, in full or prorated."""

    id: str
    price: str
    amount_cents: int
    quantity: Decimal
    start: int
    end: int
    proration: bool
    credits_lines: tuple[str, ...]
    subscription: str | None = None  # None: the invoice's parent subscription
    shows_trial: bool = False  # the line itself is marked as a trial

    @property
    def bills_nothing(self) -> bool:
        """A whole period at no charge. Amounts are before discounts, so this is a trial or a free price."""
        return self.amount_cents == 0 and not self.proration and self.quantity > 0


class Amounts(Struct, frozen=True, omit_defaults=True):
    """How an invoice was covered. Its customer's Stripe balance is applied when it is issued."""

    issued_at: int
    owed_cents: int  # the total, less credit notes issued before payment
    due_cents: int  # what was left to collect after the customer's balance was applied
    overpaid_cents: int = 0
    credit_before_cents: int = 0  # credit on the customer's Stripe balance
    credit_after_cents: int = 0
    number: str = ""  # orders a customer's invoices within one second
    tax_cents: int = 0  # included in the total

    @property
    def from_balance_cents(self) -> int:
        return max(0, self.credit_before_cents - self.credit_after_cents)

    @property
    def meets_credit(self) -> bool:
        return bool(self.credit_before_cents or self.credit_after_cents or self.overpaid_cents)


class PaidInvoice(Struct, frozen=True):
    id: str
    subscription: str | None  # the parent. An invoice may also have lines of the customer's other subscriptions
    account: str | None  # from the parent subscription's metadata
    customer: str | None
    total_cents: int
    currency: str
    paid_at: int
    payment_intent: str | None
    lines: tuple[InvoiceLine, ...]
    has_more_lines: bool
    amounts: Amounts | None = None
    continues: bool = False  # the invoice renews or changes its subscription, rather than starting it

    def account_of(self, subscription: str) -> str | None:
        """The account, if this is the parent subscription. An invoice carries no other subscription's metadata."""
        return self.account if subscription == self.subscription else None

    def lines_by_subscription(self) -> dict[str, list[InvoiceLine]]:
        found: dict[str, list[InvoiceLine]] = {self.subscription: []} if self.subscription else {}
        for line in self.lines:
            if subscription := line.subscription or self.subscription:
                found.setdefault(subscription, []).append(line)
        return found


class FailedStart(Struct, frozen=True):
    """A subscription's first invoice was declined or voided."""

    id: str
    subscription: str
    account: str | None


class InvoicePayment(Struct, frozen=True):
    id: str
    payment_intent: str
    invoice: str
    paid_cents: int | None = None
    paid_at: int | None = None


class Charged(Struct, frozen=True):
    """A PaymentIntent's amount in one currency: ours, or the one that the buyer was shown."""

    id: str
    currency: str
    cents: int


class Reversal(Struct, frozen=True):
    """A refund or a dispute."""

    id: str
    kind: ReversalKind
    payment_intent: str
    amount_cents: int
    status: str
    created: int
    as_of: int
    currency: str | None = None  # None: the same as the payment's


class RefundedCharge(Struct, frozen=True):
    """A charge's refunded total. It omits failed refunds, so it only shows whether we know of every refund."""

    id: str
    payment_intent: str
    invoice: str | None
    refunded_cents: int
    lists_refunds: bool
    is_ours: bool
    as_of: int
    refunds_have_events: bool = True  # false in API versions that send no `refund.created`


class DeletedCustomer(Struct, frozen=True):
    id: str


Fact = (
    PaymentFact
    | CardSaved
    | SubscriptionSnapshot
    | PaidInvoice
    | FailedStart
    | InvoicePayment
    | Charged
    | Reversal
    | RefundedCharge
    | DeletedCustomer
)


class FactBatch(Struct, frozen=True):
    """The facts of one event, the main object first. `asked` means that gaps were filled in from Stripe's API."""

    facts: tuple[Fact, ...]
    event_id: str | None = None
    asked: bool = False
    unknown_to_stripe: bool = False  # Stripe was asked, and knows of no invoice paid by the PaymentIntent


class Decline(Struct, frozen=True):
    reason: str  # Stripe's decline code
    is_final: bool

    @property
    def asks_for_customer(self) -> bool:
        """Whether the bank wants the customer to authenticate. That does not count against the card."""
        return self.reason in ("authentication_required", "authentication_not_handled")


class TopUpInvoice(Struct, frozen=True):
    """The current state of a top-up's invoice in Stripe."""

    id: str
    status: str  # Stripe's status, or `deleted`
    customer: str | None = None
    card: str | None = None
    lines: tuple[int, ...] = ()  # their amounts
    collects_debt: bool = False  # Stripe has added what the customer owed before
    url: str | None = None  # where the customer can pay it
    is_processing: bool = False
    needs_action: bool = False
    declines: tuple[Decline, ...] = ()  # declines of `card`, oldest first
    is_paid_by_card: bool = False
    facts: tuple[Fact, ...] = ()  # once it is paid
    total_cents: int = 0
    tax_cents: int = 0  # within the total
    currency: str | None = None


class IssuedTopUp(Struct, frozen=True):
    """A top-up's invoice that is no draft, as Stripe lists it."""

    invoice: str
    status: str
    at: int  # when it was paid, or else issued
    top_up: str  # the id of the top-up that drafted it


class Terms(Struct, frozen=True):
    """The most that a rule lets us charge."""

    price_cents: int
    currency: str
    plus_tax: bool
    below: int
    max_per_month: int
    when_short: bool = False

    def cover(self, other: Self) -> bool:
        return (
            other.currency == self.currency
            and other.price_cents <= self.price_cents
            and other.plus_tax <= self.plus_tax
            and other.below <= self.below
            and other.max_per_month <= self.max_per_month
            and other.when_short <= self.when_short
        )

    def narrowed_to(self, other: Self) -> Self:
        """The most that both allow."""
        lower = (min(pair) for pair in zip(astuple(self), astuple(other), strict=True))
        return replace(type(self)(*lower), currency=self.currency)


class ConsentRecord(Struct, frozen=True, omit_defaults=True):
    """What a Stripe customer's metadata says of their latest consent to top-ups. Every other consent has ended."""

    session: str
    terms: Terms | None = None  # None: it has ended
    ended: str | None = None  # why: `deleted`, or the reason for its rule's pause

    def ended_as(self, why: str | None) -> Self:
        return replace(self, terms=None, ended=why) if self.terms else self

    def narrowed_to(self, later: Self) -> Self:
        """Both are of one consent, which can only ever allow less."""
        if self.terms and later.terms:
            return replace(self, terms=self.terms.narrowed_to(later.terms))
        return later if self.terms else self
