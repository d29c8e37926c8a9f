"""The ledger's rules, on one account in memory. Nothing here reads a database or a clock.

Every method leaves three things true:
    balance = what remains in grants + held
    deficit = the sum of the debts, which are the clawbacks that have no grant
    there is a deficit only while nothing is available
"""

from collections.abc import Mapping, Sequence
from datetime import datetime
from uuid import UUID

from msgspec.structs import replace

from shared.core.credits import format_credits
from shared.ledger.model import (
    OVERDRAFT,
    Cause,
    Clawback,
    ClawbackReason,
    Entry,
    EntryType,
    Grant,
    GrantAmounts,
    Hold,
    HoldStatus,
    new_id,
)
from shared.ledger.movements import Movements, in_spending_order, total

MAX_DEBTS = 32  # beyond this many, new overdrafts are added to the newest one, so debts stay quick to load and pay


class AccountLedger(Movements):
    """One account, with only those of its grants, holds and clawbacks that the current work needs."""

    # Credits in

    def grant(
        self,
        kind: EntryType,
        amount: int,
        cause: Cause,
        *,
        source: str | None = None,
        expires_at: datetime | None = None,
    ) -> tuple[Entry, Grant]:
        entry = self._post(kind, amount, cause)
        [grant] = self._open_grants(entry, cause, source, {entry.id: (amount, expires_at)})
        return entry, grant

    def purchase(self, amounts: Mapping[datetime | None, int], cause: Cause, source: str) -> None:
        """Post one entry, and a grant for each expiry. The last grant has the entry's id; the rest sort just before."""
        ids = []
        for _ in range(len(amounts) - 1):
            self.account.last_entry = new_id(self.now, self.account.last_entry)
            ids.append(self.account.last_entry)
        entry = self._post("purchase", sum(amounts.values()), cause)
        parts = zip((*ids, entry.id), amounts.items(), strict=True)
        self._open_grants(entry, cause, source, {key: (amount, expires_at) for key, (expires_at, amount) in parts})

    def _open_grants(
        self, entry: Entry, cause: Cause, source: str | None, parts: Mapping[UUID, tuple[int, datetime | None]]
    ) -> list[Grant]:
        grants = []
        if entry.type == "purchase":
            self.account.purchased += entry.amount
        for key, (amount, expires_at) in parts.items():
            grants.append(grant := Grant(key, self.account.id, entry.type, source, amount, remaining=amount))
            self.grants[key] = grant
            self.set_expiry(grant, expires_at)
            self.came_expired += grant.lapsed
            if source and self.account.closed_at and grant.remaining:
                self.paid_while_closed[source] += amount
        if self.account.deficit:
            self._receive(grants, self.now, cause)
        return grants

    # Credits out

    def spend(self, kind: EntryType, amount: int, cause: Cause, *, overdraw: bool = False) -> Entry:
        if overdraw:
            return self._consume([], amount, cause)
        portions = [(grant.id, part) for grant, part in self._draw_available(amount)]
        return self._post(kind, -amount, cause, portions=portions if kind == "consumption" else None)

    def _consume(self, pinned: GrantAmounts, more: int, cause: Cause) -> Entry:
        """Spend the credits `pinned` by a hold, plus `more`. Any part of `more` that is not available becomes debt."""
        drawn = self._draw(min(more, self.account.available))
        portions = pinned + [(grant.id, part) for grant, part in drawn]
        owed = more - total(drawn)
        debt = self._owe(owed) if owed else None
        self.account.held -= sum(part for _, part in pinned)
        taken = sum(part for _, part in portions)
        return self._post("consumption", -taken, cause, portions=portions, owed=owed or None, debt=debt)

    def _owe(self, amount: int) -> str:
        """Record an overdraft. Returns the `source` of the debt that it is recorded under."""
        self.account.deficit += amount
        debts = [each for each in self.clawbacks.values() if each.grant_id is None and each.amount]
        overdrafts = [debt for debt in debts if debt.source.startswith(OVERDRAFT)]
        if overdrafts and len(debts) >= MAX_DEBTS:
            newest = max(overdrafts, key=lambda debt: debt.id)
            newest.amount += amount
            self.changed.add(newest)
            return newest.source
        reason = ClawbackReason(f"{OVERDRAFT}{new_id(self.now)}", is_reversal=False)
        self._note_clawback(reason, None, amount)
        return reason.source

    # Undoing a spend

    def undo(self, spend: Entry, amount: int, undone: int, cause: Cause) -> Entry:
        """Return `amount` of a spend, of which `undone` was returned before. Credits taken last are returned first.

        A spend of 12 took 10 from a grant and owed 2. Undoing 5 cancels the debt of 2 (or refills the grants that have
        since paid it), and puts 3 back in the grant.
        """
        undoing = {"undoes": spend.id, "undoes_all": undone + amount == spend.cost}
        if spend.portions is None:  # the spend has no record of its grants, so make a new one with no expiry
            entry = self._post("consumption", amount, cause, **undoing)
            expires_at = self.now if self.account.has_forfeited(spend) else None
            self._open_grants(entry, cause, None, {entry.id: (amount, expires_at)})
            return entry
        of_debt = min(amount, max(0, (spend.owed or 0) - undone))
        debts = [each for each in self.clawbacks.values() if each.source == spend.debt] if of_debt else []
        forgiven, _, refilled = self._put_back(debts, of_debt)
        skip, rest = max(0, undone - (spend.owed or 0)), amount - of_debt
        for grant_id, portion in reversed(spend.portions):
            if (part := min(portion - skip, rest)) > 0:
                rest -= part
                refilled.append(self.grants[grant_id])
                self._give_back(refilled[-1], part)
            skip = max(0, skip - portion)
        entry = self._post("consumption", amount, cause, **undoing)
        self._post_paydown(forgiven, cause)
        swapped = refilled
        while swapped := self._swap_back(swapped):  # a grant refilled by a swap may itself have been refunded
            refilled += swapped
        self._receive(refilled, self.now, cause)
        return entry

    def _swap_back(self, refilled: Sequence[Grant]) -> list[Grant]:
        """Move clawbacks onto the refilled grants that they were meant for. Returns the grants that this refills.

        If a refunded purchase was already spent, the refund took credits from other grants. Once the purchase's own
        grant is refilled, the refund takes from it and gives the others back. The refund's unpaid debt has priority.
        """
        others = []
        paid_for = {grant for grant in refilled if grant.source}
        clawbacks = sorted(self.clawbacks.values(), key=lambda each: each.id, reverse=True) if paid_for else []
        for grant in in_spending_order(paid_for):
            on_grant = [each for each in clawbacks if each.amount and each.reason.is_on(grant)]
            spare = grant.remaining - sum(each.amount for each in on_grant if each.grant_id is None)
            for clawback in on_grant:
                other = self.grants[clawback.grant_id] if clawback.grant_id and not clawback.was_lapsed else None
                if other and spare > 0 and not clawback.reason.is_on(other):
                    part = self._reduce(clawback, spare)
                    spare -= part
                    self._draw_from([grant], part)
                    self._note_clawback(clawback.reason, grant, part, was_lapsed=grant.expired_by(self.now))
                    self._give_back(other, part)
                    others.append(other)
        return others

    # Holds

    def hold(self, amount: int, expires_at: datetime, description: str | None, reference_id: str | None) -> Hold:
        portions = [(grant.id, part) for grant, part in self._draw_available(amount)]
        hold = Hold(
            new_id(self.now), self.account.id, amount, "active", expires_at, portions, description, reference_id
        )
        self.holds[hold.id] = hold
        self.changed.add(hold)
        self.account.held += amount
        self._look_again_by(expires_at)
        return hold

    def extend(self, hold: Hold, expires_at: datetime) -> None:
        hold.expires_at = expires_at
        self.changed.add(hold)
        self._look_again_by(expires_at)

    def capture(self, hold: Hold, amount: int, cause: Cause) -> Entry:
        """Spend part or all of a hold, even if its grants have since expired or been refunded, and release the rest.

        Any amount beyond the hold is spent with overdraft allowed. So is the whole amount if the hold has timed out.
        """
        pinned, more = [], amount
        for grant_id, portion in hold.portions if hold.status == "active" else ():
            if part := min(portion, more):
                pinned.append((grant_id, part))
                more -= part
        entry = self._consume(pinned, more, cause)
        if hold.status == "active":
            self._end_hold(hold, "captured", self.now, spent=amount - more)
        hold.status, hold.entry_id = "captured", entry.id
        self.changed.add(hold)
        return entry

    def release(self, hold: Hold) -> None:
        self._end_hold(hold, "released", self.now)

    def _end_hold(self, hold: Hold, status: HoldStatus, at: datetime, spent: int = 0) -> None:
        hold.status = status
        self.changed.add(hold)
        self.account.held -= hold.amount - spent
        grants = [self.grants[grant_id] for grant_id, _ in hold.portions]
        for grant, (_, portion) in zip(grants, hold.portions, strict=True):
            used = min(portion, spent)
            spent -= used
            self._refill(grant, portion - used)
        self._receive(grants, at, Cause("", "hold", str(hold.id)))

    # Reversals

    def take_back(self, amount: int, reason: ClawbackReason, own: Sequence[Sequence[Grant]], cause: Cause) -> None:
        """Claw back `amount`, taking first from each group of `own` grants, then from any grant. The rest becomes debt.

        Within a group, credits that expired unspent are taken first, which costs the customer nothing.
        """
        parts = []
        if reason.is_reversal:
            self.reversed[cause.reference_id or reason.source] += amount
        for grants in own:
            for grant in grants:
                if part := min(grant.lapsed, amount):
                    grant.lapsed -= part
                    amount -= part
                    self.changed.add(grant)
                    self._note_clawback(reason, grant, part, was_lapsed=True)
            parts += (drawn := self._draw_from(in_spending_order(grants), amount))
            amount -= total(drawn)
        parts += (drawn := self._draw(min(amount, self.account.available - total(parts))))
        for grant, part in parts:
            self._note_clawback(reason, grant, part)
        if parts:
            self._post("refund" if reason.is_reversal else "subscription", -total(parts), cause)
        if owed := amount - total(drawn):
            self._note_clawback(reason, None, owed)
            self.account.deficit += owed
            text = f"{cause.description}: {format_credits(owed)} credits were already used"
            self._post("refund_deficit", 0, replace(cause, description=text))

    def restore(self, amount: int, source: str, cause: Cause) -> int:
        """Undo up to `amount` of a payment's reversals, debts first. Returns the part that was never clawed back."""
        clawbacks = [each for each in self.clawbacks.values() if each.source == source and each.is_reversal]
        before = sum(clawback.amount for clawback in clawbacks)
        self.reversed[cause.reference_id or source] -= min(amount, before)
        forgiven, returned, refilled = self._put_back(clawbacks, amount)
        if forgiven or returned:
            self._post("refund", forgiven + returned, cause)
        self._post_paydown(forgiven, cause)
        self._receive(refilled, self.now, cause)
        return max(0, amount - before)

    def _put_back(self, clawbacks: Sequence[Clawback], amount: int) -> tuple[int, int, list[Grant]]:
        """Undo clawbacks: debts first, expired credits last. Returns (debt forgiven, credits returned, grants)."""
        forgiven = returned = 0
        refilled = []
        for clawback in sorted(clawbacks, key=lambda t: (t.grant_id is None, not t.was_lapsed, t.id), reverse=True):
            if not (amount and clawback.amount):
                continue
            part = self._reduce(clawback, amount)
            amount -= part
            if clawback.grant_id is None:
                forgiven += part
            elif clawback.was_lapsed:
                self.grants[clawback.grant_id].lapsed += part
                self.changed.add(self.grants[clawback.grant_id])
            else:
                returned += part
                refilled.append(self.grants[clawback.grant_id])
                self._give_back(refilled[-1], part)
        return forgiven, returned, refilled

    def _give_back(self, grant: Grant, amount: int) -> None:
        """Refill a grant. If it predates the account's closing, expire it: closing skipped it because it was empty."""
        if self.account.has_forfeited(grant) and not grant.expired_by(self.now):
            grant.expires_at, grant.good_until = self.now, None
        self.came_expired += amount * grant.expired_by(self.now)
        self._refill(grant, amount)

    # Time

    def catch_up(self) -> None:
        """Time out holds and expire grants, with the same result however late this runs."""
        due = [hold for hold in self.holds.values() if hold.status == "active" and hold.expires_at <= self.now]
        for hold in sorted(due, key=lambda hold: hold.expires_at):
            self._end_hold(hold, "expired", hold.expires_at)
        self._expire(self.grants.values())

    def set_expiry(self, grant: Grant, expires_at: datetime | None) -> None:
        grant.expires_at, self._queued = expires_at, -1
        self.changed.add(grant)
        if grant.expired_by(self.now):
            self._expire([grant])
        elif grant.remaining:
            self._look_again_by(expires_at)

    def revive(self, grant: Grant, cause: Cause) -> None:
        """Undo an expiry that happened because Stripe's event came late. Set the grant's later expiry first."""
        amount, grant.lapsed = grant.lapsed, 0
        self._refill(grant, amount)
        self._post("expiration", amount, cause)
        self._receive([grant], self.now, cause)

    def prolong(self, grant: Grant, until: datetime, cause: Cause) -> None:
        """Give a grant a later expiry, and bring back whatever of it has expired."""
        if grant.expired_by(self.now):
            grant.good_until = None  # or the next change to its plan would expire it again
        self.set_expiry(grant, until)
        if grant.lapsed:
            self.revive(grant, cause)

    # Closing

    def close(self) -> None:
        """Release the loaded holds, and expire the loaded grants that predate the account's first closing."""
        account, self.is_marked = self.account, True
        if account.closed_at is None:
            account.closed_at, account.closed_entry = self.now, account.last_entry
        for hold in [hold for hold in self.holds.values() if hold.status == "active"]:
            self.release(hold)
        for grant in [grant for grant in self.grants.values() if grant.remaining and account.has_forfeited(grant)]:
            grant.good_until = None  # so that a later subscription event cannot revive the grant
            self.set_expiry(grant, self.now)

    def reopen(self) -> None:
        self.account.closed_at, self.account.closed_entry, self.is_marked = None, None, True
