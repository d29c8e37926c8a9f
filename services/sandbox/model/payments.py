"""Saved cards, PaymentIntents, charges, refunds and disputes."""

from typing import Literal, NamedTuple

from msgspec import field

from services.sandbox.model.base import Presentment, Record

Card = Literal[
    "ok",
    "insufficient_funds",
    "generic_decline",
    "stolen_card",
    "expired_card",
    "previously_declined_do_not_retry",
    "authentication_required",
    "authentication_not_handled",
    "requires_action",
    "processing",
    "detached",
]


class Decline(NamedTuple):
    code: str
    advice_code: str | None
    message: str


DECLINES = {  # by `decline_code`, which is also the name of the card that declines so
    "insufficient_funds": Decline("card_declined", "try_again_later", "Your card has insufficient funds."),
    "generic_decline": Decline("card_declined", None, "Your card was declined."),
    "stolen_card": Decline("card_declined", "do_not_try_again", "Your card was declined."),
    "expired_card": Decline("expired_card", "confirm_card_data", "Your card has expired."),
    "previously_declined_do_not_retry": Decline("card_declined", None, "Your card was declined."),
    "authentication_required": Decline("authentication_required", None, "This payment requires authentication."),
    "authentication_not_handled": Decline("card_declined", None, "The required authentication was not performed."),
}


class PaymentMethod(Record):
    customer: str | None
    card: Card
    name: str | None
    email: str | None

    @property
    def owner(self) -> str | None:
        return None if self.card == "detached" else self.customer


class SetupIntent(Record):
    customer: str | None
    metadata: dict[str, str]
    description: str | None
    status: str = "requires_payment_method"
    payment_method: str | None = None


class PaymentIntent(Record):
    amount_cents: int
    currency: str
    customer: str | None
    metadata: dict[str, str]
    description: str | None
    payment_method: str
    delayed: bool
    status: str = "requires_payment_method"
    charge: str = ""  # the latest attempt
    session: str | None = None
    invoice: str | None = None
    presentment: Presentment | None = None
    canceled_at: int | None = None
    cancellation_reason: str | None = None


class Charge(Record):
    payment_intent: str
    status: str = "pending"
    refunded_cents: int = 0
    refunds: list[str] = field(default_factory=list)
    disputes: list[str] = field(default_factory=list)
    amount_cents: int | None = None  # as attempted: the PaymentIntent's can fall after a failure
    payment_method: str | None = None  # as attempted, too
    decline_code: str | None = None
    off_session: bool = False  # on a saved card, with its holder away

    @property
    def shown(self) -> bool:
        """Stripe makes no charge for an attempt that stops to ask for authentication."""
        return self.status != "requires_action"


class Refund(Record):
    payment_intent: str
    amount_cents: int
    reason: str | None
    metadata: dict[str, str]
    status: str = "succeeded"


class Dispute(Record):
    payment_intent: str
    amount_cents: int
    status: str
    currency: str | None = None  # if not the payment's

    @property
    def funds_withdrawn(self) -> bool:
        return not self.status.startswith("warning_") and self.status not in ("won", "prevented")

    @property
    def closed(self) -> bool:
        return self.status in ("won", "lost", "warning_closed")
