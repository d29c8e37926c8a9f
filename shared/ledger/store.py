"""The ledger's tables: the statements that a unit of work reads and writes with, and records from rows."""

from typing import Any, cast

import msgspec
from asyncpg import Record
from msgspec.structs import replace

from shared.ledger.model import SPENDING_ORDER, Account, Clawback, Entry, Grant, GrantAmounts, Hold, Units
from shared.postgres.database import any_of
from shared.postgres.isolation import LOCK_WAIT_MS

ACCOUNT_COLUMNS = ", ".join(Account.__struct_fields__)
GRANT_COLUMNS = ", ".join(Grant.__struct_fields__)
ENTRY_COLUMNS = ", ".join(Entry.__struct_fields__)
HOLD_COLUMNS = ", ".join(Hold.__struct_fields__)
CLAWBACK_COLUMNS = ", ".join(Clawback.__struct_fields__)


def _or_zero(columns: str, *counts: str) -> str:
    """Records leave their defaults out of their JSON, which halves the time that Postgres takes to read it."""
    return ", ".join(f"coalesce({name}, 0)" if name in counts else name for name in columns.split(", "))


_ACCOUNT_VALUES = _or_zero(ACCOUNT_COLUMNS, "balance", "held", "deficit", "purchased").replace(
    "entry_counts", "coalesce(entry_counts, '{}')"
)

FIRST_GRANTS = 2  # how many of an account's grants are read along with it. More are loaded if they fall short


def open_grants_of(account: str) -> str:
    """A query for the grants that have credits left, in spending order. `account` is an SQL expression."""
    return (
        f"SELECT {GRANT_COLUMNS} FROM grants WHERE account = {account} AND is_open ORDER BY {', '.join(SPENDING_ORDER)}"
    )


# Creates missing accounts, and locks them all in the order given. The update gives each row a new version.
LOCK_ONLY = """
INSERT INTO accounts (id) SELECT unnest($1::text[]) ON CONFLICT (id) DO UPDATE SET held = accounts.held
"""
LOCK = f"{LOCK_ONLY} RETURNING {ACCOUNT_COLUMNS}"

# All that most commands need, in one round trip: accounts with their versions and first grants, keys, and holds.
READ = f"""
SELECT ARRAY(
    SELECT ROW(xmin::text, ROW({ACCOUNT_COLUMNS}), ARRAY(
        SELECT ROW({GRANT_COLUMNS}) FROM ({open_grants_of("accounts.id")} LIMIT {FIRST_GRANTS}) AS first_grants
    )) FROM accounts WHERE id = {any_of("$1")}
), ARRAY(
    SELECT ROW(id, request, result) FROM idempotency_keys WHERE id = {any_of("$2")}
), ARRAY(
    SELECT ROW({HOLD_COLUMNS}) FROM holds WHERE id = {any_of("$3", "uuid")}
)
"""

# Locks the accounts that still have the version that was read, and selects the others. It never waits for an account:
# one that another transaction has locked counts as changed. The lock timeout is for the writes that follow it.
CHANGED_ACCOUNTS = f"""
SELECT seen.id FROM set_config('lock_timeout', '{LOCK_WAIT_MS}', true),
    json_to_recordset($1) AS seen (id text, version xid)
    LEFT JOIN LATERAL (
        SELECT true AS locked FROM accounts WHERE id = seen.id AND xmin = seen.version FOR NO KEY UPDATE SKIP LOCKED
    ) AS found ON true
WHERE locked IS NULL
"""

# A refused spend also updates the account's row. If an earlier attempt is still on its way to Postgres, its version
# check then fails, so nobody is charged after a 402.
RENEW_VERSIONS = "UPDATE accounts SET held = held WHERE id = ANY(ARRAY(SELECT json_array_elements_text($1)))"

NEXT_TO_SPEND = f"""
SELECT next.* FROM unnest($1::text[]) AS wanted (account), LATERAL ({open_grants_of("wanted.account")} LIMIT $2) AS next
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

SAVE_CLAWBACKS = f"""
INSERT INTO takings ({CLAWBACK_COLUMNS}) SELECT {CLAWBACK_COLUMNS} FROM json_populate_recordset(NULL::takings, $1)
ON CONFLICT (id) DO UPDATE SET amount = excluded.amount
"""

SAVE_LATE_PAYMENTS = """
INSERT INTO late_payments (account, source, credits, arrived_at)
SELECT account, source, credits, arrived_at FROM json_populate_recordset(NULL::late_payments, $1)
ON CONFLICT (account, source) DO UPDATE SET credits = late_payments.credits + excluded.credits
"""

_decode_counts = msgspec.json.Decoder(dict[str, int]).decode
_decode_portions = msgspec.json.Decoder(GrantAmounts).decode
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
