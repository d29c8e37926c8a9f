"""The `payments` table."""

from collections.abc import Collection
from datetime import datetime

import msgspec
from asyncpg import Record

from shared.payments.model import Payment, PaymentItem
from shared.postgres.database import Reader, Write, any_of
from shared.postgres.pool import Pool

_COLUMNS = ", ".join(Payment.__struct_fields__)
_WRITTEN = _COLUMNS.replace(", number", "")
_INSERT = f"INSERT INTO payments ({_WRITTEN}) SELECT {_WRITTEN} FROM json_populate_recordset(NULL::payments, $1)"

_decode_items = msgspec.json.Decoder(list[PaymentItem]).decode
_decode_expiring = msgspec.json.Decoder(dict[int, int]).decode


def _payment(row: Record) -> Payment:
    payment = Payment(*row)
    payment.items = _decode_items(row["items"])
    payment.expiring = row["expiring"] and _decode_expiring(row["expiring"])
    return payment


async def load_payments(reader: Reader, session_ids: Collection[str]) -> dict[str, Payment]:
    if not session_ids:
        return {}
    rows = await reader.fetch(f"SELECT {_COLUMNS} FROM payments WHERE session_id = {any_of('$1')}", list(session_ids))
    return {row[0]: _payment(row) for row in rows}


async def find_payments(pool: Pool, session_ids: list[str]) -> list[Payment | None]:
    found = await load_payments(pool, set(session_ids))
    return [found.get(session_id) for session_id in session_ids]


async def list_payments(pool: Pool, account: str, *, limit: int, offset: int = 0) -> list[Payment]:
    """Newest first."""
    rows = await pool.fetch(
        f"SELECT {_COLUMNS} FROM payments WHERE account = $1 ORDER BY created_at DESC, number DESC LIMIT $2 OFFSET $3",
        account,
        limit,
        offset,
    )
    return [_payment(row) for row in rows]


async def count_payments(pool: Pool, account: str) -> int:
    count: int = await pool.fetchval("SELECT count(*) FROM payments WHERE account = $1", account)
    return count


async def subscription_checkouts(pool: Pool, account: str) -> list[Payment]:
    """The checkouts that have started a subscription, or still may."""
    rows = await pool.fetch(
        f"SELECT {_COLUMNS} FROM payments WHERE account = $1 AND mode = 'subscription' AND status <> 'failed'", account
    )
    return [_payment(row) for row in rows]


async def pending_payments(pool: Pool, account: str) -> list[Payment]:
    rows = await pool.fetch(f"SELECT {_COLUMNS} FROM payments WHERE account = $1 AND status = 'pending'", account)
    return [_payment(row) for row in rows]


async def failed_subscriptions(pool: Pool, account: str) -> set[str]:
    """Subscriptions whose checkout payment failed, and that have no row in `subscriptions` yet."""
    rows = await pool.fetch(
        """SELECT subscription FROM payments WHERE account = $1 AND status = 'failed' AND subscription IS NOT NULL
               AND NOT EXISTS (SELECT FROM subscriptions WHERE id = subscription)""",
        account,
    )
    return {row[0] for row in rows}


async def load_buyers(reader: Reader, subscriptions: Collection[str]) -> dict[str, str]:
    """The account whose checkout began each subscription."""
    query = 'SELECT subscription, account FROM payments WHERE subscription COLLATE "C" = ANY($1)'
    return {row[0]: row[1] for row in await reader.fetch(query, list(subscriptions))} if subscriptions else {}


async def add_payment(writer: Reader, payment: Payment) -> Payment:
    """Record a checkout that was just opened. Its webhook may have created the row already."""
    [row] = await writer.fetch(
        f"""{_INSERT} ON CONFLICT (session_id) DO UPDATE
            SET url = excluded.url, items = excluded.items, credits = excluded.credits RETURNING {_COLUMNS}""",
        [payment],
    )
    return _payment(row)


def saving_payments(payments: Collection[Payment]) -> Write:
    return Write(
        f"""{_INSERT} ON CONFLICT (session_id) DO UPDATE SET status = excluded.status,
            total_cents = excluded.total_cents, currency = excluded.currency, completed_at = excluded.completed_at,
            reversed = excluded.reversed, subscription = excluded.subscription, check_at = excluded.check_at,
            tax_cents = excluded.tax_cents""",
        payments,
    )


async def claim_pending(pool: Pool, now: datetime, limit: int) -> list[str]:
    """Lease sessions that are due for a check. Each is next checked when it is four times its current age."""
    rows = await pool.fetch(
        """UPDATE payments SET check_at = $1::timestamptz + greatest(($1 - created_at) * 3, interval '1 minute')
           WHERE session_id = ANY(ARRAY(
               SELECT session_id FROM payments WHERE check_at <= $1 ORDER BY check_at LIMIT $2 FOR UPDATE SKIP LOCKED
           )) RETURNING session_id""",
        now,
        limit,
    )
    return [row[0] for row in rows]
