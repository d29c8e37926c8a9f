"""What an app or an operator can do to an account, and the rule for each."""

from datetime import datetime, timedelta
from typing import Literal
from uuid import UUID

from msgspec import Struct

from shared.catalog.model import Bonus
from shared.core.credits import MAX_BALANCE, ONE, format_credits
from shared.core.errors import Conflict, Invalid, Problem
from shared.ledger.account_ledger import AccountLedger
from shared.ledger.model import Account, Cause, Entry, Hold, Units
from shared.postgres.idempotency import IdempotencyKey

MAX_HOLD_S = 7 * 24 * 3600


class Spend(Struct, frozen=True):
    """Spend credits. If the cost could not be priced, `refusal` carries the error and `apply` raises it.

    Refusing that late means that a retry still gets its first answer, even if the catalog has changed since.
    """

    account: str
    attempt: IdempotencyKey
    amount: int
    cause: Cause
    overdraw: bool = False
    refusal: Problem | None = None

    def to_draw(self, book: AccountLedger) -> int:
        """The most credits that this command would take from grants. Enough grants must be loaded to cover them."""
        return self.amount if book.account.can_afford(self.amount, overdraw=self.overdraw) else 0

    def apply(self, book: AccountLedger) -> Entry:
        if self.refusal:
            raise self.refusal
        if self.overdraw:
            _bound_deficit(book, self.amount)
        book.is_wanting |= self.amount > 0
        _note_refusal(book, self.amount, overdraw=self.overdraw)
        return book.spend("consumption", self.amount, self.cause, overdraw=self.overdraw)


def _note_refusal(book: AccountLedger, amount: int, *, overdraw: bool = False) -> None:
    """A spend or a hold that is about to be refused may start a top-up."""
    if not book.account.can_afford(amount, overdraw=overdraw):
        book.is_wanting, book.short_of = True, min(amount, book.short_of or amount)


def _bound_deficit(book: AccountLedger, amount: int) -> None:
    if book.account.deficit + amount > MAX_BALANCE:
        raise Invalid("invalid_amount", f"An account cannot owe more than {format_credits(MAX_BALANCE)}.")


class UndoSpend(Struct, frozen=True):
    account: str
    attempt: IdempotencyKey
    spend: Entry
    amount: int | None  # None: all of the spend that is not yet undone
    key_id: int | None = None

    def apply(self, book: AccountLedger) -> Entry:
        spend, undone = self.spend, book.undone[self.spend.id]
        left = spend.cost - undone
        if not left or (self.amount or left) > left:
            detail = f"{format_credits(left)} of this spend's {format_credits(spend.cost)} are left to undo."
            raise Conflict("undo_exceeds_spend", detail, extra={"remaining": format_credits(left)})
        cause = Cause(
            f"Undone: {spend.description}",
            spend.reference_type,
            spend.reference_id,
            key_id=self.key_id,
            feature=spend.feature,
            member_id=spend.member_id,
        )
        book.undone[spend.id] += self.amount or left
        return book.undo(spend, self.amount or left, undone, cause)


class GrantCredits(Struct, frozen=True):
    """A bonus, or an adjustment, which may be negative."""

    account: str
    attempt: IdempotencyKey
    kind: Literal["bonus", "adjustment"]
    amount: int
    cause: Cause
    expires_at: datetime | None = None

    def to_draw(self, book: AccountLedger) -> int:
        return -self.amount if self.amount < 0 and book.account.can_afford(-self.amount) else 0

    def apply(self, book: AccountLedger) -> Entry:
        if self.amount < 0:
            if self.kind == "bonus":
                raise Invalid("invalid_amount", "A bonus must be more than zero; an adjustment may be negative.")
            if self.expires_at:
                raise Invalid("invalid_expiry", "A negative adjustment cannot expire.")
            return book.spend(self.kind, -self.amount, self.cause)
        if self.expires_at and self.expires_at <= book.now:
            raise Invalid("invalid_expiry", "expires_at must be in the future")
        if book.account.balance + self.amount > MAX_BALANCE:
            raise Invalid("invalid_amount", f"A balance cannot be raised past {format_credits(MAX_BALANCE)}.")
        entry, _ = book.grant(self.kind, self.amount, self.cause, expires_at=self.expires_at)
        return entry


class GrantBonus(Struct, frozen=True):
    """Grant a catalog bonus. An unknown one is refused only in `apply`, so a retry still gets its first answer."""

    account: str
    attempt: IdempotencyKey
    name: str
    bonus: Bonus | Problem
    key_id: int | None = None

    @property
    def first_claim(self) -> IdempotencyKey:
        """An internal idempotency key that permanently records the first time the account got this bonus."""
        return IdempotencyKey.of(self.account, "first claim", self.name, None)

    @property
    def is_once(self) -> bool:
        return isinstance(self.bonus, Bonus) and self.bonus.once

    def apply(self, book: AccountLedger) -> Entry:
        if isinstance(bonus := self.bonus, Problem):
            raise bonus
        require_open(book.account)
        cause = Cause(bonus.name or f"Bonus: {self.name}", "bonus", self.name, key_id=self.key_id)
        expires_at = book.now + timedelta(days=bonus.expires_days) if bonus.expires_days else None
        return GrantCredits(self.account, self.attempt, "bonus", bonus.credits * ONE, cause, expires_at).apply(book)


def require_open(account: Account) -> None:
    if account.closed_at:
        raise Conflict("account_closed", "This account is closed. An admin key can reopen it.")


class PlaceHold(Struct, frozen=True):
    account: str
    attempt: IdempotencyKey
    amount: int
    expires_in_s: int
    description: str | None = None
    reference_id: str | None = None
    feature: str | None = None
    member_id: str | None = None
    meter: str | None = None
    refusal: Problem | None = None  # a pricing error, as in `Spend`

    def to_draw(self, book: AccountLedger) -> int:
        return self.amount if book.account.can_afford(self.amount) else 0

    def apply(self, book: AccountLedger) -> Hold:
        if self.refusal:
            raise self.refusal
        _note_refusal(book, self.amount)
        expires_at = book.now + timedelta(seconds=self.expires_in_s)
        hold = book.hold(self.amount, expires_at, self.description, self.reference_id)
        hold.feature, hold.member_id, hold.meter = self.feature, self.member_id, self.meter
        return hold


class ExtendHold(Struct, frozen=True):
    account: str
    hold_id: UUID
    expires_in_s: int

    def apply(self, book: AccountLedger) -> Hold:
        hold = book.holds[self.hold_id]
        if hold.status != "active":
            raise Conflict(f"hold_{hold.status}", f"The hold cannot be extended: it is {hold.status}.")
        book.extend(hold, book.now + timedelta(seconds=self.expires_in_s))
        return hold


class CaptureHold(Struct, frozen=True):
    account: str
    hold_id: UUID
    amount: int | None  # None: the whole hold
    key_id: int | None = None
    overdraw: bool = False
    meter: str | None = None
    units: Units | None = None
    refusal: Problem | None = None  # a pricing error, as in `Spend`

    def to_draw(self, book: AccountLedger) -> int:
        """The hold's own grants are loaded with it, so only a capture that may overdraw needs more."""
        hold = book.holds.get(self.hold_id)
        return self._amount(hold) if hold and self.overdraw else 0

    def apply(self, book: AccountLedger) -> Entry:
        hold = book.holds[self.hold_id]
        if hold.status != "active" and not (self.overdraw and hold.status == "expired"):
            raise Conflict(f"hold_{hold.status}", f"The hold cannot be captured: it is {hold.status}.")
        if self.refusal:
            raise self.refusal
        amount = self._amount(hold)
        if self.overdraw:
            _bound_deficit(book, amount)
        elif amount > hold.amount:
            most = format_credits(hold.amount)
            raise Invalid("invalid_amount", f"amount must be at most the hold, {most}, unless `overdraw` is true")
        reference = ("app", hold.reference_id) if hold.reference_id else ("hold", str(hold.id))
        cause = Cause(
            hold.description or "Credits spent",
            *reference,
            key_id=self.key_id,
            feature=hold.feature or self.meter or hold.meter,
            member_id=hold.member_id,
            units=self.units,
        )
        hold.meter = self.meter or hold.meter
        return book.capture(hold, amount, cause)

    def repeats(self, hold: Hold, first: Entry) -> Entry:
        """Answer a repeated capture. A metered one is compared by units and not by cost, as rates may have changed."""
        is_metered_alike = self.units == first.units and self.meter in (None, hold.meter)
        if not (self._amount(hold) == first.cost if self.units is None else is_metered_alike):
            raise Conflict("hold_captured", f"The hold was already captured, for {format_credits(first.cost)}.")
        return first

    def _amount(self, hold: Hold) -> int:
        return hold.amount if self.amount is None else self.amount


class ReleaseHold(Struct, frozen=True):
    account: str
    hold_id: UUID

    def apply(self, book: AccountLedger) -> Hold:
        hold = book.holds[self.hold_id]
        if hold.status == "captured":
            raise Conflict("hold_captured", "The hold cannot be released: it is captured.")
        if hold.status == "active":
            book.release(hold)
        return hold


class ApplyExpiries(Struct, frozen=True):
    """Post the expiries that are due. Loading an account already does that, so `apply` has nothing to do."""

    account: str

    def apply(self, book: AccountLedger) -> Account:
        return book.account


class ApplyAllowance(ApplyExpiries, frozen=True):
    """Like `ApplyExpiries`, but it counts as use of the account, which also posts the free allowance."""


class CloseAccount(Struct, frozen=True):
    """One step of closing. An account with very many grants or holds takes several."""

    account: str

    def apply(self, book: AccountLedger) -> Account:
        book.close()
        return book.account


class ReopenAccount(Struct, frozen=True):
    account: str

    def apply(self, book: AccountLedger) -> Account:
        book.reopen()
        return book.account


Keyed = Spend | UndoSpend | GrantCredits | GrantBonus | PlaceHold  # each has an idempotency key
Drawing = Spend | GrantCredits | PlaceHold | CaptureHold  # each may take credits from grants
OnHold = ExtendHold | CaptureHold | ReleaseHold
Use = Spend | UndoSpend | GrantBonus | PlaceHold | OnHold | ApplyAllowance  # what the app does, and not an operator
Command = Keyed | OnHold | ApplyExpiries | CloseAccount | ReopenAccount
