"""PaymentIntents: what each paid for, and how much. Refunds and disputes identify their payment only by these."""

from collections.abc import Collection
from typing import NamedTuple

from shared.gateway.facts import Charged, InvoicePayment
from shared.postgres.database import Reader, Write
from shared.postgres.pool import Connection


class Collected(NamedTuple):
    """One payment towards an invoice. Stripe API versions before basil give neither figure."""

    cents: int | None
    at: int | None


async def save_links(connection: Connection, links: Collection[tuple[str, str]]) -> set[str]:
    """Record which Checkout Session or invoice each PaymentIntent paid for. Returns the intents with a new link."""
    if not links:
        return set()
    new = await connection.fetchval(
        """WITH added AS (
               INSERT INTO payment_intents (id, paid_for) SELECT * FROM unnest($1::text[], $2::text[])
               ON CONFLICT DO NOTHING RETURNING id
           ) SELECT ARRAY(SELECT id FROM added)""",
        *zip(*links, strict=True),
    )
    return set(new)


async def load_links(reader: Reader, payment_intents: Collection[str]) -> dict[str, list[str]]:
    if not payment_intents:
        return {}
    rows = await reader.fetch(
        "SELECT id, array_agg(paid_for) FROM payment_intents WHERE id = ANY($1) GROUP BY id", list(payment_intents)
    )
    return {row[0]: row[1] for row in rows}


def saving_collected(payments: Collection[InvoicePayment]) -> Write:
    """Record what each payment paid towards its invoice. Call `save_links` first."""
    return Write(
        """UPDATE payment_intents SET paid_cents = heard.paid_cents, paid_at = heard.paid_at
           FROM json_to_recordset($1) AS heard (payment_intent text, invoice text, paid_cents bigint, paid_at bigint)
           WHERE id = payment_intent AND paid_for = invoice""",
        payments,
    )


async def load_collected(reader: Reader, invoices: Collection[str]) -> dict[str, list[Collected]]:
    query = "SELECT paid_for, paid_cents, paid_at FROM payment_intents WHERE paid_for = ANY($1)"
    found: dict[str, list[Collected]] = {}
    for invoice, cents, at in await reader.fetch(query, list(invoices)) if invoices else ():
        found.setdefault(invoice, []).append(Collected(cents, at))
    return found


def saving_charged(amounts: Collection[Charged]) -> Write:
    return Write(
        """INSERT INTO charged_amounts (payment_intent, currency, cents)
           SELECT * FROM json_to_recordset($1) AS heard (id text, currency text, cents bigint)
           ON CONFLICT DO NOTHING""",
        amounts,
    )


async def load_currencies(reader: Reader, payment_intents: Collection[str]) -> set[tuple[str, str]]:
    """The (PaymentIntent, currency) pairs for which the charged amount is known."""
    query = "SELECT payment_intent, currency FROM charged_amounts WHERE payment_intent = ANY($1)"
    return {(row[0], row[1]) for row in await reader.fetch(query, list(payment_intents))} if payment_intents else set()
