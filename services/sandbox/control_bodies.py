"""What the routes under /control/ take."""

from typing import Annotated

from msgspec import Meta, Struct

from services.sandbox.model import Card, Shape
from services.sandbox.store import DAY_S

Chance = Annotated[float, Meta(ge=0, le=1)]


class Body(Struct, forbid_unknown_fields=True):
    pass


class ClockBody(Body):
    seconds: Annotated[int, Meta(ge=0, le=3660 * DAY_S)]


class FaultsBody(Body):
    duplicate: Chance = 0
    reorder: Chance = 0
    delay: Chance = 0
    drop: Chance = 0
    delay_s: Annotated[float, Meta(ge=0, le=3600)] = 2


class ShapeBody(Body):
    shape: Shape


class RefundBody(Body):
    payment_intent: str
    amount_cents: int | None = None


class DisputeBody(RefundBody):
    status: str = "needs_response"
    currency: Annotated[str, Meta(pattern=r"\A[a-z]{3}\Z")] | None = None


class StatusBody(Body):
    status: str


class SettleBody(Body):
    succeeded: bool = True


class FailingBody(Body):
    failing: bool = True


class PauseBody(Body):
    paused: bool = True


class TrialBody(Body):
    days: Annotated[int, Meta(ge=1)]


class PriceBody(Body):
    price: str


class CardBody(Body):
    card: Card


class EnabledBody(Body):
    enabled: bool = True


class AmountBody(Body):
    amount_cents: int


class PaymentBody(Body):
    amount_cents: int | None = None


class CreditNoteBody(AmountBody):
    refund: bool = False


class MishapBody(Body):
    count: Annotated[int, Meta(ge=1)] = 1
    path: str | None = None
    status: Annotated[int, Meta(ge=400, le=599)] = 500


class FailureBody(MishapBody):
    code: str | None = None  # one of Stripe's error codes
