"""The basic ways in which credits move within one account. `AccountLedger` builds the ledger's rules on them."""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from datetime import datetime
from operator import attrgetter
from typing import Any, NamedTuple
from uuid import UUID

from msgspec.structs import replace

from shared.core.credits import format_credits
from shared.core.errors import TooFewCredits
from shared.ledger.model import (
    OVERDRAFT,
    SPENDING_ORDER,
    Account,
    Cause,
    Clawback,
    ClawbackReason,
    Entry,
    EntryType,
    Grant,
    Hold,
    new_id,
)

_order_fields = attrgetter(*SPENDING_ORDER)

Parts = list[tuple[Grant, int]]


class Stage(NamedTuple):
    """The entries of one change within a shared transaction. Apps only see the balance after the last of them."""

    entries: list[Entry]
    after: Account


class Movements:
    def __init__(self, account: Account, now: datetime) -> None:
        self.account = account
        self.now = now
        self.grants: dict[UUID, Grant] = {}
        self.holds: dict[UUID, Hold] = {}
        self.clawbacks: dict[UUID, Clawback] = {}
        self.undone: dict[UUID, int] = defaultdict(int)  # credits already returned, by spend id
        self.entries: list[Entry] = []
        self.changed: set[Grant | Hold | Clawback] = set()
        self.is_marked = False  # the account's own row has changed, with or without an entry
        self.paid_while_closed: dict[str, int] = defaultdict(int)  # credits granted to a closed account, by source
        self.overdrafts_paid = 0  # the part of the deficit paydowns that was for overdrafts
        self.reversed: dict[str, int] = defaultdict(int)  # credits clawed back, by payment; negative if given back
        self.allowance_due = 0  # the free credits that the account's next use will grant, once looked up
        self.is_wanting = False  # check for a top-up even if the balance did not fall
        self.short_of = 0  # the smallest spend or hold that was refused for too few credits
        self.came_expired = 0  # credits that came in already expired, so that their expiry lowered no balance
        self.opening_balance = account.balance if account.last_entry else None  # None: a new account
        self.stages: list[Stage] = []
        self._staged = 0  # how many entries already belong to a stage
        self._last_clawback: UUID | None = None
        self._queue: deque[Grant] = deque()  # a cache of the grants in spending order
        self._queued = -1  # len(grants) when the cache was built; a refill or a new expiry resets it to -1

    # What an app can see

    def with_allowance(self) -> Account:
        """A copy of the account as the app would see it, including any allowance that is due."""
        account = self.account
        paid = min(account.deficit, self.allowance_due)
        return replace(account, balance=account.balance + self.allowance_due - paid, deficit=account.deficit - paid)

    def end_stage(self) -> None:
        if len(self.entries) > self._staged:
            self.stages.append(Stage(self.entries[self._staged :], self.with_allowance()))
            self._staged = len(self.entries)

    # Debts

    def _note_clawback(
        self, reason: ClawbackReason, grant: Grant | None, amount: int, *, was_lapsed: bool = False
    ) -> None:
        clawback_id = self._last_clawback = new_id(self.now, self._last_clawback or max(self.clawbacks, default=None))
        grant_id = grant.id if grant else None
        clawback = Clawback(
            clawback_id, self.account.id, reason.source, reason.is_reversal, reason.month, grant_id, was_lapsed, amount
        )
        self.clawbacks[clawback.id] = clawback
        self.changed.add(clawback)

    def _reduce(self, clawback: Clawback, at_most: int) -> int:
        part = min(clawback.amount, at_most)
        clawback.amount -= part
        self.changed.add(clawback)
        if clawback.grant_id is None and clawback.source.startswith(OVERDRAFT):
            self.overdrafts_paid += part
        return part

    def _receive(self, grants: Sequence[Grant], at: datetime, cause: Cause) -> None:
        """Use credits that just entered these grants to pay debts, oldest debt first.

        Each debt draws first on the grants that it is about. An expired grant pays only such debts: its credits were
        never spent, so clawing them back must cost the customer nothing. What is left in an expired grant then expires.
        """
        if self.account.deficit:
            self._post_paydown(self._pay_debts(grants, at), cause)
        self._expire(grants)

    def _pay_debts(self, grants: Sequence[Grant], at: datetime) -> int:
        paid = 0
        live = deque(in_spending_order(grant for grant in grants if not grant.expired_by(at)))
        paid_for = in_spending_order(grant for grant in grants if grant.source)
        debts = (each for each in self.clawbacks.values() if each.grant_id is None and each.amount)
        for debt in sorted(debts, key=lambda clawback: clawback.id):
            parts = self._draw_from((grant for grant in paid_for if debt.reason.is_on(grant)), debt.amount)
            for grant, part in parts + self._draw_from_queue(live, debt.amount - total(parts)):
                paid += self._reduce(debt, part)
                self._note_clawback(debt.reason, grant, part, was_lapsed=grant.expired_by(at))
        return paid

    def _post_paydown(self, amount: int, cause: Cause) -> None:
        if amount:
            self.account.deficit -= amount
            why = Cause("Deficit paid down", cause.reference_type, cause.reference_id, cause.event_id, cause.key_id)
            self._post("deficit_paydown", -amount, why)

    # Expiry

    def _expire(self, grants: Iterable[Grant]) -> None:
        for grant in in_spending_order(g for g in grants if g.expired_by(self.now)):
            amount, grant.remaining = grant.remaining, 0
            grant.lapsed += amount
            self.changed.add(grant)
            self._post("expiration", -amount, Cause("Credits expired", "grant", str(grant.id)))

    def _look_again_by(self, moment: datetime | None) -> None:
        if moment is not None:
            self.account.due_at = min(moment, self.account.due_at or moment)

    # Moving credits between grants and the balance

    def _draw_available(self, amount: int) -> Parts:
        if not self.account.can_afford(amount):
            available = format_credits(self.account.available)
            raise TooFewCredits(
                "insufficient_credits",
                f"This needs {format_credits(amount)} credits and {available} are available.",
                extra={"available": available, "required": format_credits(amount)},
            )
        return self._draw(amount)

    def _draw(self, amount: int) -> Parts:
        if self._queued != len(self.grants):
            self._queue, self._queued = deque(in_spending_order(self.grants.values())), len(self.grants)
        parts = self._draw_from_queue(self._queue, amount)
        if total(parts) != amount:
            raise RuntimeError("an account's grants do not add up to its balance: run `creditd audit`")
        return parts

    def _draw_from_queue(self, queue: deque[Grant], amount: int) -> Parts:
        """Empty grants are dropped from the queue, so that later draws do not scan them again."""
        parts = self._draw_from(queue, amount)
        while queue and not queue[0].remaining:
            queue.popleft()
        return parts

    def _draw_from(self, grants: Iterable[Grant], amount: int) -> Parts:
        parts = []
        for grant in grants:
            if not amount:
                break
            if part := min(grant.remaining, amount):
                grant.remaining -= part
                amount -= part
                self.changed.add(grant)
                parts.append((grant, part))
        return parts

    def _refill(self, grant: Grant, amount: int) -> None:
        grant.remaining += amount
        self._queued = -1
        self.changed.add(grant)
        if not grant.expired_by(self.now):
            self._look_again_by(grant.expires_at)

    def _post(self, kind: EntryType, amount: int, cause: Cause, **of_a_spend: Any) -> Entry:
        account = self.account
        account.balance += amount
        account.entry_counts[kind] = account.entry_counts.get(kind, 0) + 1
        account.last_entry = new_id(self.now, account.last_entry)
        entry = Entry(
            account.id,
            account.last_entry,
            kind,
            amount,
            account.balance,
            account.deficit,
            cause.description,
            cause.reference_type,
            cause.reference_id,
            cause.event_id,
            cause.key_id,
            self.now,
            cause.feature,
            cause.member_id,
            cause.units,
            **of_a_spend,
        )
        self.entries.append(entry)
        return entry


def total(parts: Iterable[tuple[Grant, int]]) -> int:
    return sum(part for _, part in parts)


def in_spending_order(grants: Iterable[Grant]) -> list[Grant]:
    """The grants that have credits left, sorted as Postgres sorts them by `SPENDING_ORDER`."""
    left = list({grant for grant in grants if grant.remaining})
    if len(left) > 1:
        left.sort(key=lambda grant: [(value is None, value) for value in _order_fields(grant)])
    return left
