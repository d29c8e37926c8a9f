"""The ledger's records, field for field as their tables have them. Amounts are millionths of a credit."""

import random
from datetime import datetime
from typing import Literal
from uuid import UUID

from msgspec import Struct

EntryType = Literal[
    "purchase",
    "subscription",
    "bonus",
    "adjustment",
    "consumption",
    "expiration",
    "refund",
    "refund_deficit",
    "deficit_paydown",
]
HoldStatus = Literal["active", "captured", "released", "expired"]
Units = dict[str, int | str]  # a count that is not whole is a decimal string
GrantAmounts = list[tuple[UUID, int]]  # (grant id, amount), in spending order

OVERDRAFT = "overdraft:"  # the prefix of a clawback's `source` when the debt comes from a spend

# Grants are spent in the order of these fields: the soonest to expire first, and then the oldest. None comes last.
SPENDING_ORDER = ("expires_at", "id")


class Account(Struct, omit_defaults=True):
    id: str
    balance: int = 0
    held: int = 0
    deficit: int = 0
    purchased: int = 0
    entry_counts: dict[str, int] = {}
    last_entry: UUID | None = None
    due_at: datetime | None = None
    allowance_until: datetime | None = None
    closed_at: datetime | None = None
    closed_entry: UUID | None = None
    sequence: int | None = None  # this field and the next two record what the app was last notified of
    level: str | None = None
    subscription_told: str | None = None

    @property
    def available(self) -> int:
        return self.balance - self.held

    def can_afford(self, amount: int, *, overdraw: bool = False) -> bool:
        return overdraw or amount <= self.available

    def has_forfeited(self, record: "Grant | Entry") -> bool:
        """Whether the account is closed and the grant or entry dates from before the closing."""
        return self.closed_entry is not None and record.id <= self.closed_entry


class Cause(Struct, frozen=True):
    """Why an entry is posted, and which event, API key or member caused it."""

    description: str
    reference_type: str | None = None
    reference_id: str | None = None
    event_id: str | None = None
    key_id: int | None = None
    feature: str | None = None
    member_id: str | None = None
    units: Units | None = None


class Entry(Struct, frozen=True, omit_defaults=True):
    account: str
    id: UUID
    type: EntryType
    amount: int
    balance_after: int
    deficit_after: int
    description: str
    reference_type: str | None
    reference_id: str | None
    event_id: str | None
    key_id: int | None
    created_at: datetime
    feature: str | None = None
    member_id: str | None = None
    units: Units | None = None
    owed: int | None = None
    debt: str | None = None  # the `source` of the clawbacks that record `owed`
    portions: GrantAmounts | None = None  # the grants drawn on. None: not a spend, or posted by the first release
    undoes: UUID | None = None
    undoes_all: bool | None = None

    @property
    def cost(self) -> int:
        """A spend's full cost: the credits that it took plus the credits that it owed."""
        return (self.owed or 0) - self.amount


class Grant(Struct, eq=False, omit_defaults=True):
    id: UUID
    account: str
    kind: EntryType
    source: str | None
    amount: int
    remaining: int
    lapsed: int = 0
    expires_at: datetime | None = None
    month: int | None = None
    good_until: int | None = None
    rollover_months: int | None = None
    is_warned: bool | None = None

    def expired_by(self, moment: datetime) -> bool:
        return self.expires_at is not None and self.expires_at <= moment


class ClawbackReason(Struct, frozen=True):
    """Why credits are taken back: a reversed payment, an invoice for a downgrade, or an overdraft."""

    source: str
    is_reversal: bool = True
    month: int | None = None

    def is_on(self, grant: Grant) -> bool:
        """Whether the grant came from the same payment, or is for the same subscription month."""
        return grant.source == self.source or (self.month is not None and grant.month == self.month)


class Clawback(Struct, eq=False):
    """Credits taken back from a grant or, if `grant_id` is None, still owed. The SQL table is `takings`."""

    id: UUID
    account: str
    source: str
    is_reversal: bool
    month: int | None
    grant_id: UUID | None
    was_lapsed: bool
    amount: int

    @property
    def reason(self) -> ClawbackReason:
        return ClawbackReason(self.source, self.is_reversal, self.month)


class Hold(Struct, eq=False, omit_defaults=True):
    id: UUID
    account: str
    amount: int
    status: HoldStatus
    expires_at: datetime
    portions: GrantAmounts
    description: str | None = None
    reference_id: str | None = None
    entry_id: UUID | None = None
    feature: str | None = None
    member_id: str | None = None
    meter: str | None = None


def first_id_at(moment: datetime) -> UUID:
    """A lower bound for every id that is made at or after `moment`."""
    return UUID(int=max(0, int(moment.timestamp() * 1000)) << 80)


def new_id(now: datetime, after: UUID | None = None) -> UUID:
    """A UUIDv7 that sorts after `after`, even if both share a millisecond or this clock is behind."""
    bits = random.getrandbits(73)  # ids must differ, but need not be secret
    # The top random bit of the low half stays 0, which leaves room to count up without a carry.
    value = int(now.timestamp() * 1000) << 80 | 7 << 76 | bits >> 61 << 64 | 2 << 62 | bits & 2**61 - 1
    if after is not None and value <= after.int:
        value = after.int + 1 + bits % 2**24
    return UUID(int=value)
