"""Finds an account and its related records from any identifier that a customer or Stripe gave the operator."""

from collections import Counter
from uuid import UUID

from shared.gateway.facts import Reversal
from shared.identity.accounts import is_account
from shared.ledger.model import Account
from shared.ledger.reads import find_accounts
from shared.postgres.pool import Pool

MAX_RESULTS = 50

ORDERS = {
    "account": "id",
    "balance": "balance DESC NULLS LAST, id",
    "deficit": "deficit DESC NULLS LAST, id",
    "purchased": "purchased DESC NULLS LAST, id",
    "last entry": "last_entry DESC NULLS LAST, id",
}

_BY_REFERENCE = "hashtextextended(reference_id, 0) = hashtextextended($1, 0) AND reference_id = $1"

_SEARCH = f"""
WITH paid AS (
    SELECT $1::text AS id
    UNION SELECT paid_for FROM payment_intents WHERE id = $1
    UNION SELECT paid_for FROM payment_intents WHERE id = (SELECT payment_intent FROM reversals WHERE id = $1)
)
SELECT account FROM payments WHERE session_id = ANY(ARRAY(SELECT id FROM paid))
UNION SELECT account FROM invoices WHERE id = ANY(ARRAY(SELECT id FROM paid))
UNION SELECT account FROM invoices WHERE part_of = ANY(ARRAY(SELECT id FROM paid))
UNION SELECT account FROM subscriptions WHERE id = $1
UNION SELECT account FROM customers WHERE id = $1
UNION SELECT account FROM emails WHERE email = $4
UNION SELECT account FROM customers WHERE lower(email) = $4
UNION (SELECT account FROM entries WHERE {_BY_REFERENCE} LIMIT 10 * $3)
UNION SELECT account FROM holds WHERE status = 'active' AND reference_id = $1
UNION SELECT account FROM events WHERE id = $1 AND account IS NOT NULL
UNION SELECT 'org:' || org_id FROM members WHERE user_id = $1
UNION SELECT 'org:' || org_id FROM named_org_members WHERE user_id = $1
UNION SELECT found.* FROM unnest($2::text[]) AS prefix, LATERAL (
    (SELECT id FROM accounts WHERE id >= prefix AND id < prefix || chr(1114111) ORDER BY id LIMIT $3)
    UNION (SELECT account FROM customers WHERE account >= prefix AND account < prefix || chr(1114111) LIMIT $3)
) AS found
ORDER BY 1 LIMIT $3
"""


async def search_accounts(pool: Pool, text: str, limit: int = MAX_RESULTS) -> list[str]:
    """Search by a prefix of a user or organisation id, or by a whole Stripe id, e-mail address or app reference."""
    prefixes = [text] if text.startswith(("user:", "org:")) else [f"user:{text}", f"org:{text}"]
    found = [row[0] for row in await pool.fetch(_SEARCH, text, prefixes, limit, text.lower())]
    return [text, *found[: limit - 1]] if is_account(text) and text not in found else found


async def has_reference(pool: Pool, account: str, text: str) -> bool:
    """Whether the app gave `text` as the reference of one of the account's spends."""
    query = f"SELECT true FROM entries WHERE {_BY_REFERENCE} AND account = $2 AND reference_type = 'app' LIMIT 1"
    return bool(await pool.fetchval(query, text, account))


async def page_of_accounts(
    pool: Pool, among: list[str] | None, order: str, *, limit: int, offset: int
) -> list[Account]:
    """Only the order by id uses an index, because an index on the balance would slow every spend."""
    rows = "accounts" if among is None else "unnest($3::text[]) AS found (id) LEFT JOIN accounts USING (id)"
    query = f"SELECT id FROM {rows} ORDER BY {ORDERS[order]} LIMIT $1 OFFSET $2"
    ids = await pool.fetch(query, limit, offset, *([] if among is None else [among]))
    return await find_accounts(pool, [row[0] for row in ids])


async def being_closed(pool: Pool, accounts: list[str]) -> set[str]:
    """Those of the accounts whose closing is not finished at Stripe."""
    query = "SELECT account FROM stripe_tasks WHERE account = ANY($1) AND kind = 'closing'"
    return {row[0] for row in await pool.fetch(query, accounts)}


async def intents_by_payment(pool: Pool, payments: list[str]) -> dict[str, str]:
    return {
        row[0]: row[1]
        for row in await pool.fetch("SELECT paid_for, id FROM payment_intents WHERE paid_for = ANY($1)", payments)
    }


async def undone_of(pool: Pool, spends: list[UUID]) -> Counter[UUID]:
    query = "SELECT undoes, sum(amount)::bigint FROM entries WHERE undoes = ANY($1) GROUP BY undoes"
    return Counter({row[0]: row[1] for row in await pool.fetch(query, spends)})


async def reversals_by_payment(pool: Pool, payments: list[str]) -> dict[str, list[Reversal]]:
    rows = await pool.fetch(
        f"""SELECT paid_for, {", ".join(f"reversals.{name}" for name in Reversal.__struct_fields__)}
            FROM payment_intents JOIN reversals ON payment_intent = payment_intents.id
            WHERE paid_for = ANY($1) ORDER BY created""",
        payments,
    )
    found: dict[str, list[Reversal]] = {payment: [] for payment in payments}
    for payment, *fields in rows:
        found[payment].append(Reversal(*fields))
    return found
