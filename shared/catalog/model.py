"""What is for sale, and on which terms."""

from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Annotated, Literal

from msgspec import Meta, Struct

from shared.core.credits import MAX_CREDITS

MAX_CHARGE_CENTS = 99_999_999  # the largest charge that every payment method takes
MAX_LABEL = 255  # characters in the name of a meter, a unit or a bonus
MAX_DAYS = 36_500  # that credits may be given to last
MAX_TOP_UPS = 1000  # in a month
RATE_PLACES = 18
RATE_PARTS = 10**RATE_PLACES

Cycle = Literal["monthly", "yearly"]
TaxBehavior = Literal["exclusive", "inclusive"]
Name = Annotated[str, Meta(min_length=1, max_length=250, pattern=r"\A[^\x00]*\Z")]
Price = Annotated[int, Meta(ge=1, le=MAX_CHARGE_CENTS)]
Count = Annotated[int, Meta(ge=1, le=MAX_CREDITS)]
CountOrZero = Annotated[int, Meta(ge=0, le=MAX_CREDITS)]
Days = Annotated[int, Meta(ge=1, le=MAX_DAYS)]


class LooseCredits(Struct, frozen=True, forbid_unknown_fields=True):
    price: Price
    max_per_checkout: Count = 10_000
    expires_days: Days | None = None


class Pack(Struct, frozen=True, forbid_unknown_fields=True):
    name: Name
    credits: Count
    price: Price
    expires_days: Days | None = None


class Allowance(Struct, frozen=True, forbid_unknown_fields=True):
    credits: Count
    every: Literal["month", "day"] = "month"
    organisations: bool = False


class Bonus(Struct, frozen=True, forbid_unknown_fields=True):
    credits: Count
    expires_days: Days | None = None
    once: bool = True
    name: Name | None = None  # for the history


class PlanPrice(Struct, frozen=True, forbid_unknown_fields=True):
    price: Annotated[int, Meta(ge=0, le=MAX_CHARGE_CENTS)]
    stripe_price: Name | None = None  # None: `creditd setup` makes one
    retired_stripe_prices: tuple[Name, ...] = ()


class Plan(Struct, frozen=True, forbid_unknown_fields=True):
    name: Name
    monthly_credits: CountOrZero
    monthly: PlanPrice
    yearly: PlanPrice | None = None
    trial_days: Annotated[int, Meta(ge=0, le=730)] = 0
    trial_credits: CountOrZero = 0
    rollover: bool = False
    features: tuple[str, ...] = ()
    rollover_months: Annotated[int, Meta(ge=0, le=120)] = 0


class Meter(Struct, frozen=True, forbid_unknown_fields=True, dict=True):
    rates: dict[str, Decimal]  # credits for `per` of each unit
    per: Annotated[int, Meta(ge=1, le=10**18)] = 1

    @cached_property
    def whole_rates(self) -> dict[str, int]:
        """In `RATE_PARTS` of a credit, so that most costs take only whole numbers."""
        return {unit: int(Fraction(rate) * RATE_PARTS) for unit, rate in self.rates.items()}


class CheckoutTerms(Struct, frozen=True, forbid_unknown_fields=True):
    tax: Literal["off", "automatic", "managed"] = "off"
    tax_code: Annotated[str, Meta(pattern=r"\Atxcd_[0-9]{8}\Z")] = "txcd_10103000"
    tax_behavior: TaxBehavior = "exclusive"
    tax_ids: bool = False
    invoices: bool = False


class TopUpTerms(Struct, frozen=True, forbid_unknown_fields=True):
    max_per_month: Annotated[int, Meta(ge=1, le=MAX_TOP_UPS)] = 10


class Offer(Struct, frozen=True):
    """A plan on one billing cycle."""

    plan_id: str
    plan: Plan
    cycle: Cycle
    price: PlanPrice

    @property
    def stripe_prices(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.price.stripe_price, *self.price.retired_stripe_prices)))

    @property
    def key(self) -> str:
        """Where it stands in the catalog's file."""
        return f"plans.{self.plan_id}.{self.cycle}"


class Catalog(Struct, frozen=True, forbid_unknown_fields=True, dict=True):
    currency: Annotated[str, Meta(pattern=r"\A[a-z]{3}\Z")]
    credits: LooseCredits | None = None
    packs: dict[str, Pack] = {}
    plans: dict[str, Plan] = {}
    add_on_stripe_prices: tuple[Name, ...] = ()
    meters: dict[str, Meter] = {}
    allowance: Allowance | None = None
    bonuses: dict[str, Bonus] = {}
    checkout: CheckoutTerms = CheckoutTerms()
    low_balance: Decimal = Decimal(0)
    top_up: TopUpTerms | None = None

    def offers(self) -> Iterator[Offer]:
        for plan_id, plan in self.plans.items():
            yield Offer(plan_id, plan, "monthly", plan.monthly)
            if plan.yearly:
                yield Offer(plan_id, plan, "yearly", plan.yearly)

    def offer(self, plan_id: str, cycle: str) -> Offer | None:
        return next((o for o in self.offers() if (o.plan_id, o.cycle) == (plan_id, cycle)), None)

    @cached_property
    def by_stripe_price(self) -> dict[str, Offer]:
        return {price: offer for offer in self.offers() for price in offer.stripe_prices}
