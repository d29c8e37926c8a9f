"""What creditd answers. Credits are `Decimal`, and money is in cents unless it says otherwise.

Statuses and types are plain text, so that one which a later server adds never makes an answer unreadable.
"""

from datetime import datetime
from decimal import Decimal

from msgspec import Struct


class Balance(Struct):
    user_id: str | None
    credit_balance: Decimal
    total_credits_purchased: Decimal
    credit_held: Decimal
    credit_available: Decimal
    credit_deficit: Decimal
    org_id: int | str | None = None


class Entry(Struct):
    """`amount` is signed. A spend's cost is `owed` less `amount`."""

    id: str
    type: str
    amount: Decimal
    balance_before: Decimal
    balance_after: Decimal
    deficit_after: Decimal
    description: str
    reference_id: str | None
    reference_type: str | None
    created_at: datetime
    feature: str | None
    member_id: str | None
    units: dict[str, Decimal] | None
    owed: Decimal
    undoes: str | None


class History(Struct):
    transactions: list[Entry]
    total: int
    page: int
    limit: int
    has_more: bool


class UsageRow(Struct):
    key: str | None
    amount: Decimal
    count: int


class UsageReport(Struct):
    total: Decimal
    rows: list[UsageRow]


class Verdict(Struct):
    allowed: bool
    amount: Decimal
    available: Decimal


class Hold(Struct):
    id: str
    amount: Decimal
    status: str  # active, captured, released or expired
    expires_at: datetime
    description: str | None
    reference_id: str | None
    feature: str | None
    member_id: str | None
    entry_id: str | None


class ItemError(Struct):
    status: int
    code: str
    detail: str
    available: Decimal | None = None
    required: Decimal | None = None


class ItemResult(Struct):
    """It has one of `entry` and `error`."""

    status: int
    entry: Entry | None = None
    error: ItemError | None = None


class BatchResults(Struct):
    results: list[ItemResult]


class Checkout(Struct, rename="camel"):
    session_id: str
    url: str | None


class CreditsCheckout(Struct):
    session_id: str
    url: str | None


class PaymentLine(Struct, rename="camel"):
    pack_id: str | None
    name: str
    quantity: int
    credits: int
    price: int
    expires_days: int | None = None


class Payment(Struct, rename="camel"):
    payment_id: int
    session_id: str
    status: str  # pending, completed or failed
    credits: Decimal
    amount: int
    currency: str
    items: list[PaymentLine]
    created_at: datetime
    completed_at: datetime | None
    tax: int = 0


class Verified(Struct, rename="camel"):
    credits: Decimal
    session_id: str


class Subscription(Struct, rename="camel"):
    plan: str
    status: str  # active, trialing, past_due or canceled
    billing_cycle: str
    current_period_start: datetime | None
    current_period_end: datetime | None
    cancel_at_period_end: bool
    stripe_status: str
    paused: bool


class PlanDetails(Struct, rename="camel"):
    """`price` is in major units."""

    id: str
    name: str
    monthly_credits: int
    price: Decimal
    features: list[str]


class CurrentSubscription(Struct, rename="camel"):
    has_subscription: bool
    subscription: Subscription | None
    plan_details: PlanDetails | None


class Portal(Struct):
    url: str


class TopUpProblem(Struct):
    """Why an active rule is charging nothing at present. At `url` the customer can pay with another card."""

    reason: str
    url: str | None
    next_try_at: datetime | None


class TopUpRule(Struct):
    """With the `reason` `consent_ended`, Stripe's record no longer has the consent. Set the rule again to ask anew."""

    pack_id: str
    below: Decimal
    max_per_month: int
    used_this_month: int
    status: str  # needs_card, active or paused
    reason: str | None
    url: str | None
    when_short: bool = False
    problem: TopUpProblem | None = None
    pending: list[str] = []  # as in `Unfinished`


class Unfinished(Struct):
    """The call took effect in creditd, and a worker has yet to do these at Stripe.

    `top_up`: a charge had begun, and may still go through. `consent`: Stripe's record of the consent is not up to date.
    `closing`: the account may still be billed.
    """

    pending: list[str]
