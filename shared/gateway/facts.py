"""What Stripe can tell us, in our own words and the same for every API version. Times are Unix seconds.

A fact says how an object stands, never what to do about it, so hearing one twice changes nothing.
"""

from decimal import Decimal
from typing import Literal

from msgspec import Struct

PaymentStatus = Literal["pending", "completed", "failed"]
ReversalKind = Literal["refund", "dispute"]
Mode = Literal["payment", "subscription"]

# Metadata keys that mark a Stripe object as ours.
ACCOUNT_KEY = "creditd_account"
CREDITS_KEY = "creditd_credits"
INSTANCE_KEY = "creditd_instance"


class Checkout(Struct, frozen=True):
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


class PaidInvoice(Struct, frozen=True):
    id: str
    subscription: str
    account: str | None
    customer: str | None
    total_cents: int
    currency: str
    paid_at: int
    payment_intent: str | None
    lines: tuple[InvoiceLine, ...]
    has_more_lines: bool


class InvoicePayment(Struct, frozen=True):
    id: str
    payment_intent: str
    invoice: str


class Reversal(Struct, frozen=True):
    """A refund or a dispute."""

    id: str
    kind: ReversalKind
    payment_intent: str
    amount_cents: int
    status: str
    created: int
    as_of: int


class RefundedCharge(Struct, frozen=True):
    """A running total. It hides refunds that failed, so it only tells whether we know of them all."""

    id: str
    payment_intent: str
    invoice: str | None
    refunded_cents: int
    lists_refunds: bool
    is_ours: bool
    as_of: int


class DeletedCustomer(Struct, frozen=True):
    id: str


Fact = Checkout | SubscriptionSnapshot | PaidInvoice | InvoicePayment | Reversal | RefundedCharge | DeletedCustomer


class Notice(Struct, frozen=True):
    """The facts of one event, its subject first. If `asked`, Stripe's API has filled in what it could."""

    facts: tuple[Fact, ...]
    event_id: str | None = None
    asked: bool = False
