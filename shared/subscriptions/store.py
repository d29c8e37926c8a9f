"""The tables `subscriptions`, `failed_starts` and `invoices`."""

from collections.abc import Collection
from datetime import datetime

import msgspec
from asyncpg import Record
from msgspec.structs import replace

from shared.gateway.facts import Amounts, InvoiceLine, State
from shared.postgres.database import Reader, Write
from shared.postgres.pool import Pool
from shared.subscriptions.invoices import Invoice, Share, Worth
from shared.subscriptions.lines import Line
from shared.subscriptions.model import LIVE, Subscription

_COLUMNS = ", ".join(Subscription.__struct_fields__).removesuffix(", never_paid")
_NEVER_PAID = """(
    EXISTS (SELECT FROM failed_starts WHERE subscription = subscriptions.id)
    OR EXISTS (SELECT FROM payments WHERE subscription = subscriptions.id AND status = 'failed')
) AND NOT EXISTS (SELECT FROM invoices WHERE subscription = subscriptions.id)"""
_decode_state = msgspec.json.Decoder(State).decode


def _subscription(row: Record) -> Subscription:
    previous = row["previous"] and _decode_state(row["previous"])
    return replace(Subscription(*row), state=_decode_state(row["state"]), previous=previous)


async def load_subscriptions(reader: Reader, ids: Collection[str]) -> dict[str, Subscription]:
    rows = await reader.fetch(f"SELECT {_COLUMNS} FROM subscriptions WHERE id = ANY($1)", list(ids)) if ids else []
    return {row[0]: _subscription(row) for row in rows}


async def subscriptions_of(reader: Reader, account: str) -> list[Subscription]:
    return (await subscriptions_by_account(reader, [account]))[account]


async def subscriptions_by_account(reader: Reader, accounts: Collection[str]) -> dict[str, list[Subscription]]:
    """Also works out `never_paid`, which depends on facts that can arrive before or after the subscription."""
    found: dict[str, list[Subscription]] = {account: [] for account in accounts}
    query = f"SELECT {_COLUMNS}, {_NEVER_PAID} FROM subscriptions WHERE account = ANY($1)"
    for row in await reader.fetch(query, list(accounts)) if accounts else ():
        found[row["account"]].append(_subscription(row))
    return found


async def subscribed(reader: Reader, accounts: Collection[str]) -> set[str]:
    """The accounts whose current subscription is live."""
    query = f"""SELECT account FROM subscriptions
                WHERE account = ANY($1) AND state ->> 'status' = ANY($2) AND NOT ({_NEVER_PAID})"""
    return {row[0] for row in await reader.fetch(query, list(accounts), list(LIVE))}


def saving_subscriptions(subscriptions: Collection[Subscription]) -> Write:
    return Write(
        f"""INSERT INTO subscriptions ({_COLUMNS})
            SELECT {_COLUMNS} FROM json_populate_recordset(NULL::subscriptions, $1)
            ON CONFLICT (id) DO UPDATE SET account = excluded.account, plan = excluded.plan, cycle = excluded.cycle,
                had_trial = excluded.had_trial, state = excluded.state, previous = excluded.previous,
                as_of = excluded.as_of, contested = excluded.contested""",
        subscriptions,
    )


def saving_failed_starts(subscriptions: Collection[str]) -> Write:
    return Write(
        "INSERT INTO failed_starts (subscription) SELECT json_array_elements_text($1) ON CONFLICT DO NOTHING",
        subscriptions,
    )


_WRITTEN = ", ".join(Invoice.__struct_fields__).removesuffix(", is_stale")
# Old versions update `posted` but not its hash, `valued`. Workers revalue any invoice whose hash does not match.
_VALUED = "hashtextextended(posted::text, 0)"
IS_STALE = f"valued IS DISTINCT FROM {_VALUED}"
SELECT = f"SELECT {_WRITTEN}, {IS_STALE} FROM invoices"

_decode_lines = msgspec.json.Decoder(list[Line]).decode
_decode_posted = msgspec.json.Decoder(dict[int, Share]).decode
_decode_moved = msgspec.json.Decoder(dict[int, str]).decode
_decode_unpriced = msgspec.json.Decoder(dict[str, list[InvoiceLine]]).decode
_decode_worth = msgspec.json.Decoder(Worth).decode
decode_amounts = msgspec.json.Decoder(Amounts).decode


def invoice_from(row: Record) -> Invoice:
    invoice = Invoice(*row)
    invoice.lines, invoice.posted = _decode_lines(row["lines"]), _decode_posted(row["posted"])
    invoice.amounts = row["amounts"] and decode_amounts(row["amounts"])
    invoice.moved = row["moved"] and _decode_moved(row["moved"])
    invoice.unpriced = row["unpriced"] and _decode_unpriced(row["unpriced"])
    invoice.worth = row["worth"] and _decode_worth(row["worth"])
    return invoice


async def find_invoices(reader: Reader, ids: Collection[str]) -> dict[str, list[Invoice]]:
    """The records of each known invoice, by Stripe's id. `posted` may be stale unless the accounts are locked."""
    found: dict[str, list[Invoice]] = {}
    for row in await reader.fetch(f"{SELECT} WHERE id = ANY($1) OR part_of = ANY($1)", list(ids)) if ids else []:
        invoice = invoice_from(row)
        found.setdefault(invoice.stripe_id, []).append(invoice)
    return found


async def load_invoices(reader: Reader, subscriptions: Collection[str]) -> list[Invoice]:
    rows = await reader.fetch(f"{SELECT} WHERE subscription = ANY($1)", list(subscriptions)) if subscriptions else []
    return [invoice_from(row) for row in rows]


async def list_invoices(pool: Pool, account: str, *, limit: int) -> list[Invoice]:
    rows = await pool.fetch(f"{SELECT} WHERE account = $1 ORDER BY paid_at DESC LIMIT $2", account, limit)
    return [invoice_from(row) for row in rows]


async def last_payers(reader: Reader, subscriptions: Collection[str]) -> dict[str, str]:
    """The account of each subscription's latest invoice."""
    query = """SELECT DISTINCT ON (subscription) subscription, account FROM invoices
               WHERE subscription = ANY($1) ORDER BY subscription, paid_at DESC"""
    return {row[0]: row[1] for row in await reader.fetch(query, list(subscriptions))} if subscriptions else {}


async def accounts_with_trial(reader: Reader, accounts: Collection[str]) -> set[str]:
    query = "SELECT account FROM invoices WHERE has_trial AND account = ANY($1)"
    return {row[0] for row in await reader.fetch(query, list(accounts))} if accounts else set()


async def due_for_release(pool: Pool, now: datetime, limit: int) -> list[tuple[str, str]]:
    """(account, subscription) pairs with a month due to be granted, then those with stale invoices."""
    rows = await pool.fetch(
        f"""(SELECT account, subscription FROM invoices WHERE release_at <= $1 ORDER BY release_at LIMIT $2)
            UNION ALL (SELECT account, subscription FROM invoices WHERE {IS_STALE} ORDER BY id LIMIT $2) LIMIT $2""",
        now,
        limit,
    )
    return [(row[0], row[1]) for row in rows]


async def with_unpriced(pool: Pool, prices: Collection[str], limit: int) -> list[tuple[str, str]]:
    """(account, subscription) pairs with a line at one of these prices that was mistaken for an add-on."""
    query = "SELECT account, subscription FROM invoices WHERE unpriced ?| $1 AND unpriced IS NOT NULL LIMIT $2"
    return [(row[0], row[1]) for row in await pool.fetch(query, list(prices), limit)]


def saving_invoices(invoices: Collection[Invoice]) -> Write:
    return Write(
        f"""INSERT INTO invoices ({_WRITTEN}, valued)
            SELECT {_WRITTEN}, {_VALUED} FROM json_populate_recordset(NULL::invoices, $1)
            ON CONFLICT (id) DO UPDATE SET posted = excluded.posted, release_at = excluded.release_at,
                customer = excluded.customer, moved = excluded.moved, valued = excluded.valued,
                lines = excluded.lines, unpriced = excluded.unpriced, worth = excluded.worth""",
        invoices,
    )
