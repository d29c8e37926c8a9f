"""A plan's line as we keep it: at the catalog's rate of the day it was recorded, so edits never change the past."""

from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction

from msgspec import Struct

from shared.catalog.model import Offer
from shared.core.credits import ONE
from shared.gateway.facts import InvoiceLine, State

Exact = Fraction | int  # millionths of a credit, before rounding


class Line(Struct, frozen=True, omit_defaults=True):
    id: str
    price: str
    plan_name: str
    start: int
    end: int
    rate: int  # for one unit and one whole month; for a trial, its credits
    months: int = 1  # in the catalog's cycle, which a retired price need not keep to
    quantity: Decimal = Decimal(1)
    sign: int = 1  # -1 for unused time; 0 for a proration of no money that shows no direction
    proration: bool = False
    free: bool = False  # a proration of no money
    trial: bool = False
    added: bool = False  # a trial that was added to a running subscription
    rollover: bool = False
    credits_lines: tuple[str, ...] = ()
    rollover_months: int = 0

    @property
    def is_charge(self) -> bool:
        return self.sign > 0 and not self.trial


def is_trial(line: InvoiceLine, offer: Offer, state: State | None) -> bool | None:
    """Whether Stripe says that a line is a trial, or None if its subscription has yet to tell.

    A line of $0 for Pro is worth 100 credits as a trial, and 3,000 on a retired price that costs nothing.
    """
    if not line.bills_nothing:
        return False
    if line.shows_trial:
        return True
    if state is not None:
        period_start, trial_end = state.items[0].period_start or 0, state.trial_end or 0
        if state.status == "trialing" and period_start == line.start:
            return True
        if (state.trial_start or 0) <= line.start < trial_end:
            return True
        if period_start >= line.start and trial_end <= line.start:  # it has come this far with no trial since
            return False
    costs_money = line.price == offer.price.stripe_price and offer.price.price > 0
    return costs_money or None


def trial_line(line: InvoiceLine, offer: Offer, *, added: bool) -> Line:
    """A trial that opens a subscription brings the plan's trial credits. Free time added later brings none."""
    plan = offer.plan
    rate = 0 if added else plan.trial_credits * ONE
    return Line(
        line.id,
        line.price,
        plan.name,
        line.start,
        line.end,
        rate,
        trial=True,
        added=added,
        rollover=plan.rollover,
        rollover_months=plan.rollover_months,
    )


def billed_line(line: InvoiceLine, offer: Offer, beside: Sequence[InvoiceLine]) -> Line:
    return Line(
        id=line.id,
        price=line.price,
        plan_name=offer.plan.name,
        start=line.start,
        end=line.end,
        rate=offer.plan.monthly_credits * ONE,
        months=12 if offer.cycle == "yearly" else 1,
        quantity=line.quantity,
        sign=_sign(line, beside),
        proration=line.proration,
        free=line.proration and line.amount_cents == 0,
        rollover=offer.plan.rollover,
        credits_lines=line.credits_lines,
        rollover_months=offer.plan.rollover_months,
    )


def _sign(line: InvoiceLine, beside: Sequence[InvoiceLine]) -> int:
    """On a free plan or under a full discount, a proration's amount is 0 and does not show its direction.

    It is then a credit if it names the line that it undoes, and a charge if it begins with a credit.
    """
    if _is_credit(line):
        return -1
    if line.amount_cents > 0 or not line.proration:
        return 1
    return int(any(other.start == line.start and _is_credit(other) for other in beside))


def _is_credit(line: InvoiceLine) -> bool:
    return line.amount_cents < 0 or (line.amount_cents == 0 and bool(line.credits_lines))
