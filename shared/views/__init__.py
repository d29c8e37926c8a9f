"""The records that apps are given, by the API and in notifications alike."""

from collections.abc import Iterable
from decimal import Decimal
from typing import Annotated, Literal, Self
from uuid import UUID

from msgspec import UNSET, Meta, Struct, UnsetType

from shared.catalog.model import Catalog, Cycle
from shared.core.clock import format_time, from_unix
from shared.core.credits import format_credits
from shared.core.currencies import major_units
from shared.gateway.facts import PaymentStatus
from shared.identity import accounts
from shared.ledger import model
from shared.payments.model import Payment
from shared.subscriptions import model as state

Credits = Annotated[str, Meta(pattern=r"^-?[0-9]+(\.[0-9]{1,6})?$", examples=["25.5"])]
Number = Decimal  # a JSON number, written exactly
Time = Annotated[str, Meta(extra_json_schema={"format": "date-time"})]


def as_number(millionths: int) -> Decimal:
    return Decimal(format_credits(millionths))


class Balance(Struct):
    """The balance includes what is held. A deficit is left by a reversal or an overdraft, and new credits pay it."""

    user_id: str | None
    credit_balance: Credits
    total_credits_purchased: Credits
    credit_held: Credits
    credit_available: Credits
    credit_deficit: Credits
    org_id: int | str | UnsetType = UNSET

    @classmethod
    def of(cls, account: model.Account, user_id: str | None) -> Self:
        org_id = accounts.org_id_of(account.id)
        return cls(
            user_id,
            format_credits(account.balance),
            format_credits(account.purchased),
            format_credits(account.held),
            format_credits(account.available),
            format_credits(account.deficit),
            UNSET if org_id is None else org_id,
        )


class Entry(Struct):
    """`amount` is signed, and `balance_after` is always `balance_before` plus `amount`.

    `owed` is what a spend added to the deficit, so its cost is `owed` less `amount`. `undoes` names the spend that
    an undo returns.
    """

    id: UUID
    type: model.EntryType
    amount: Credits
    balance_before: Credits
    balance_after: Credits
    deficit_after: Credits
    description: str
    reference_id: str | None
    reference_type: str | None
    created_at: Time
    feature: str | None = None
    member_id: str | None = None
    units: model.Units | None = None
    owed: Credits = "0"
    undoes: UUID | None = None

    @classmethod
    def of(cls, entry: model.Entry) -> Self:
        return cls(
            entry.id,
            entry.type,
            format_credits(entry.amount),
            format_credits(entry.balance_after - entry.amount),
            format_credits(entry.balance_after),
            format_credits(entry.deficit_after),
            entry.description,
            entry.reference_id,
            entry.reference_type,
            format_time(entry.created_at),
            entry.feature,
            entry.member_id,
            entry.units,
            format_credits(entry.owed) if entry.owed else "0",
            entry.undoes,
        )


class PaymentLine(Struct, rename="camel", omit_defaults=True):
    """`credits` and `price` (in cents) are for one unit."""

    pack_id: str | None
    name: str
    quantity: int
    credits: int
    price: int
    expires_days: int | None = None


class PaymentRecord(Struct, rename="camel"):
    """`amount` is in cents, and once paid includes any `tax`. An expired checkout is `failed`."""

    payment_id: int
    session_id: str
    status: PaymentStatus
    credits: Number
    amount: int
    currency: str
    items: list[PaymentLine]
    created_at: Time
    completed_at: Time | None
    tax: int | UnsetType = UNSET

    @classmethod
    def of(cls, payment: Payment) -> Self:
        return cls(
            payment.number,
            payment.session_id,
            payment.status,
            as_number(payment.credits),
            payment.total_cents,
            payment.currency,
            [
                PaymentLine(i.pack_id, i.name, i.quantity, i.credits, i.price_cents, i.expires_days)
                for i in payment.items
            ],
            format_time(payment.created_at),
            format_time(payment.completed_at) if payment.completed_at else None,
            payment.tax_cents or UNSET,
        )


Status = Literal["active", "trialing", "past_due", "canceled"]
_STATUSES: dict[str, Status] = {"active": "active", "trialing": "trialing", "canceled": "canceled"}


class Subscription(Struct, rename="camel"):
    plan: str
    status: Status
    billing_cycle: Cycle
    current_period_start: Time | None
    current_period_end: Time | None
    cancel_at_period_end: bool
    stripe_status: str
    paused: bool = False


class PlanDetails(Struct, rename="camel"):
    """`price` is today's for the subscribed cycle, in major units. A subscriber may still pay an older one."""

    id: str
    name: str
    monthly_credits: int
    price: Number
    features: tuple[str, ...]


class Current(Struct, rename="camel"):
    has_subscription: bool
    subscription: Subscription | None
    plan_details: PlanDetails | None

    @classmethod
    def of(cls, subscriptions: Iterable[state.Subscription], catalog: Catalog) -> Self:
        found = state.current(subscriptions)
        if found is None:
            return cls(has_subscription=False, subscription=None, plan_details=None)
        status, item = found.state.status, found.item
        start, end = (format_time(from_unix(time)) if time else None for time in (item.period_start, item.period_end))
        shown = Subscription(
            plan=found.plan,
            status=_STATUSES.get(status, "past_due"),
            billing_cycle=found.cycle,
            current_period_start=start,
            current_period_end=end,
            cancel_at_period_end=found.ends_with_period,
            stripe_status=status,
            paused=found.is_paused,
        )
        details = None
        if offer := catalog.offer(found.plan, found.cycle):
            plan, price = offer.plan, major_units(offer.price.price, catalog.currency)
            details = PlanDetails(found.plan, plan.name, plan.monthly_credits, price, plan.features)
        return cls(status in state.LIVE, shown, details)
