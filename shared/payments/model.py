"""A payment is one Checkout Session or one top-up invoice. These rules keep its credits in line with what was paid."""

from datetime import datetime, timedelta
from fractions import Fraction
from typing import Self

from msgspec import Struct

from shared.core.clock import from_unix
from shared.core.credits import format_credits
from shared.gateway.facts import Mode, PaymentFact, PaymentStatus, is_invoice
from shared.ledger.account_ledger import AccountLedger
from shared.ledger.model import Cause, ClawbackReason
from shared.payments.reversals import reversed_credits

FIRST_CHECK = timedelta(minutes=1)  # how long a payment is pending before we ask Stripe about it
REVERSED = "Payment refunded or disputed"
RESTORED = "Refund failed or dispute won"

_PROGRESS = ("pending", "failed", "completed")


class PaymentItem(Struct, frozen=True):
    """An order line as it was quoted. `credits` (whole credits) and `price_cents` are for one unit."""

    name: str
    quantity: int
    credits: int
    price_cents: int
    pack_id: str | None = None
    expires_days: int | None = None


class Payment(Struct):
    session_id: str
    account: str
    mode: Mode
    status: PaymentStatus
    credits: int
    total_cents: int
    currency: str
    created_at: datetime
    completed_at: datetime | None = None
    reversed: int = 0
    subscription: str | None = None
    url: str | None = None
    items: list[PaymentItem] = []
    check_at: datetime | None = None
    number: int = 0  # assigned by Postgres
    expiring: dict[int, int] | None = None  # the credits that expire, keyed by their lifetime in days
    tax_cents: int | None = None  # included in the total. None until completed, or if the first release completed it

    @classmethod
    def first_heard_of(cls, fact: PaymentFact, now: datetime) -> Self:
        return cls(
            fact.id,
            fact.account,
            fact.mode,
            "pending",
            fact.credits,
            fact.total_cents,
            fact.currency,
            from_unix(fact.created),
            check_at=now + FIRST_CHECK,
            expiring=fact.expiring,
        )

    @property
    def total(self) -> tuple[int, str]:
        return self.total_cents, self.currency

    @property
    def is_top_up(self) -> bool:
        return is_invoice(self.session_id)

    def credits_by_expiry(self, granted_at: datetime) -> dict[datetime | None, int]:
        expiring = self.expiring or {}
        amounts: dict[datetime | None, int] = {granted_at + timedelta(days): n for days, n in expiring.items()}
        lasting = self.credits - sum(expiring.values())
        return amounts | {None: lasting} if lasting or not amounts else amounts

    def merge(self, fact: PaymentFact, now: datetime) -> None:
        """The status only moves forward. The account, the credits and their expiry stay as they were quoted."""
        self.subscription = fact.subscription or self.subscription
        if _PROGRESS.index(fact.status) > _PROGRESS.index(self.status):
            self.status = fact.status
            self.check_at = None
            if self.status == "completed":
                self.completed_at = now
                self.total_cents, self.tax_cents = fact.total_cents, fact.tax_cents
                self.currency = fact.currency or self.currency


class PurchasePosting(Struct, frozen=True):
    """The difference between what a paid purchase is worth and what the ledger holds for it."""

    payment: Payment
    is_new: bool
    to_take: int  # negative: to give back
    event_id: str | None

    @classmethod
    def of(cls, payment: Payment, reversed_cents: Fraction | int, *, is_new: bool, event_id: str | None) -> Self:
        target = reversed_credits(payment.credits, payment.total_cents, reversed_cents)
        return cls(payment, is_new, target - payment.reversed, event_id)

    @property
    def account(self) -> str:
        return self.payment.account

    def give(self, book: AccountLedger) -> None:
        payment = self.payment
        if self.is_new:
            cause = self._cause(f"Purchased {format_credits(payment.credits)} credits")
            book.purchase(payment.credits_by_expiry(book.now), cause, payment.session_id)
        if self.to_take < 0:
            book.restore(-self.to_take, payment.session_id, self._cause(RESTORED))
            payment.reversed += self.to_take

    def take(self, book: AccountLedger) -> None:
        if self.to_take > 0:
            source = self.payment.session_id
            own = [grant for grant in book.grants.values() if grant.source == source]
            book.take_back(self.to_take, ClawbackReason(source), [own], self._cause(REVERSED))
            self.payment.reversed += self.to_take

    def _cause(self, description: str) -> Cause:
        return Cause(description, "stripe_checkout_session", self.payment.session_id, self.event_id)
