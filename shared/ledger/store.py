"""The ledger's tables: the statements that books are read and written with, and records from rows."""

from typing import Any, cast

import msgspec
from asyncpg import Record
from msgspec.structs import replace

from shared.ledger.model import Account, Entry, Grant, Hold, Portions, Taking, Units

ACCOUNT_COLUMNS = ", ".join(Account.__struct_fields__)
GRANT_COLUMNS = ", ".join(Grant.__struct_fields__)
ENTRY_COLUMNS = ", ".join(Entry.__struct_fields__)
HOLD_COLUMNS = ", ".join(Hold.__struct_fields__)
TAKING_COLUMNS = ", ".join(Taking.__struct_fields__)


def _or_zero(columns: str, *counts: str) -> str:
    """Records leave their defaults out of their JSON, which halves the time that Postgres takes to read it."""
    return ", ".join(f"coalesce({name}, 0)" if name in counts else name for name in columns.split(", "))


_ACCOUNT_VALUES = _or_zero(ACCOUNT_COLUMNS, "balance", "held", "deficit", "purchased").replace(
    "entry_counts", "coalesce(entry_counts, '{}')"
)

# Creates what is missing, locks in the order given, and returns each row as it is once locked.
LOCK = f"""
INSERT INTO accounts (id) SELECT unnest($1::text[])
ON CONFLICT (id) DO UPDATE SET held = accounts.held
RETURNING {ACCOUNT_COLUMNS}
"""

NEXT_TO_SPEND = f"""
SELECT next.* FROM unnest($1::text[]) AS wanted (account), LATERAL (
    SELECT {GRANT_COLUMNS} FROM grants WHERE account = wanted.account AND is_open ORDER BY expires_at, id LIMIT $2
) AS next
"""

NEXT_DUE = """
SELECT id, least(
    (SELECT min(expires_at) FROM grants WHERE account = due.id AND is_open AND expires_at > $2),
    (SELECT min(expires_at) FROM holds WHERE account = due.id AND status = 'active' AND expires_at > $2)
) FROM unnest($1::text[]) AS due (id)
"""

SAVE_ENTRIES = f"""
INSERT INTO entries ({ENTRY_COLUMNS}) SELECT {ENTRY_COLUMNS} FROM json_populate_recordset(NULL::entries, $1)
"""

SAVE_TOTALS = """
INSERT INTO daily_totals (day, type, writer, amount)
SELECT day, type, pg_backend_pid(), amount FROM json_populate_recordset(NULL::daily_totals, $1)
ON CONFLICT (day, type, writer) DO UPDATE SET amount = daily_totals.amount + excluded.amount
"""

SAVE_GRANTS = f"""
INSERT INTO grants ({GRANT_COLUMNS}) SELECT {_or_zero(GRANT_COLUMNS, "lapsed")}
FROM json_populate_recordset(NULL::grants, $1)
ON CONFLICT (id) DO UPDATE SET remaining = excluded.remaining, lapsed = excluded.lapsed,
    expires_at = excluded.expires_at, good_until = excluded.good_until
"""

SAVE_ACCOUNTS = f"""
INSERT INTO accounts ({ACCOUNT_COLUMNS}) SELECT {_ACCOUNT_VALUES} FROM json_populate_recordset(NULL::accounts, $1)
ON CONFLICT (id) DO UPDATE SET balance = excluded.balance, held = excluded.held, deficit = excluded.deficit,
    purchased = excluded.purchased, entry_counts = excluded.entry_counts, last_entry = excluded.last_entry,
    due_at = excluded.due_at, allowance_until = excluded.allowance_until, closed_at = excluded.closed_at,
    closed_entry = excluded.closed_entry, sequence = excluded.sequence, level = excluded.level,
    subscription_told = excluded.subscription_told
"""

SAVE_HOLDS = f"""
INSERT INTO holds ({HOLD_COLUMNS}) SELECT {HOLD_COLUMNS} FROM json_populate_recordset(NULL::holds, $1)
ON CONFLICT (id) DO UPDATE SET status = excluded.status, entry_id = excluded.entry_id, expires_at = excluded.expires_at,
    meter = excluded.meter
"""

SAVE_TAKINGS = f"""
INSERT INTO takings ({TAKING_COLUMNS}) SELECT {TAKING_COLUMNS} FROM json_populate_recordset(NULL::takings, $1)
ON CONFLICT (id) DO UPDATE SET amount = excluded.amount
"""

SAVE_LATE_PAYMENTS = """
INSERT INTO late_payments (account, source, credits, arrived_at)
SELECT account, source, credits, arrived_at FROM json_populate_recordset(NULL::late_payments, $1)
ON CONFLICT (account, source) DO UPDATE SET credits = late_payments.credits + excluded.credits
"""

_decode_counts = msgspec.json.Decoder(dict[str, int]).decode
_decode_portions = msgspec.json.Decoder(Portions).decode
_decode_units = msgspec.json.Decoder(Units).decode


def account_from(row: Record | tuple[Any, ...]) -> Account:
    account = Account(*row)
    account.entry_counts = _decode_counts(cast(bytes, account.entry_counts))
    return account


def entry_from(row: Record) -> Entry:
    units, portions = row["units"], row["portions"]
    return replace(Entry(*row), units=units and _decode_units(units), portions=portions and _decode_portions(portions))


def hold_from(row: Record | tuple[Any, ...]) -> Hold:
    hold = Hold(*row)
    hold.portions = _decode_portions(cast(bytes, hold.portions))
    return hold
