"""Refunds and disputes: which snapshot to believe, and how much of a payment they undo."""

from collections.abc import Collection, Iterable
from fractions import Fraction

from shared.database import Connection, Reader, Write
from shared.gateway.facts import RefundedCharge, Reversal

COUNTS = frozenset({"pending", "requires_action", "succeeded", "needs_response", "under_review", "lost"})
_FINAL = frozenset({"failed", "canceled"})  # a refund's; `succeeded` is not, and no dispute's is
_INQUIRY = frozenset({"warning_needs_response", "warning_under_review", "warning_closed"})
_DECISIVE = COUNTS | _FINAL | _INQUIRY | {"won", "prevented"}

_RECENT_S = 60


def reversed_credits(net_credits: int, total_cents: int, reversed_cents: int) -> int:
    """A payment keeps `1 - reversed / total` of its credits, rounded once."""
    if net_credits <= 0 or total_cents <= 0 or not reversed_cents:
        return 0
    return net_credits - round(Fraction(net_credits * max(0, total_cents - reversed_cents), total_cents))


def newer(known: Reversal | None, heard: Reversal, *, asked: bool) -> Reversal | None:
    """The snapshot to keep, or None if only Stripe can tell."""
    if known is None or known.status not in _DECISIVE:
        return heard
    if heard.status not in _DECISIVE or known.status in _FINAL:  # an appeal keeps the outcome before it
        return known
    if heard.status in _FINAL:
        return heard
    if heard.as_of != known.as_of:
        return max(known, heard, key=lambda snapshot: snapshot.as_of)
    if known.status in _INQUIRY or heard.status in _INQUIRY:  # it may become a chargeback, never the reverse
        return heard if known.status in _INQUIRY else known
    return heard if asked or (known.status in COUNTS) == (heard.status in COUNTS) else None


def explain(charge: RefundedCharge, known: Iterable[Reversal]) -> bool:
    """Whether the refunds we know of make up the charge's total, the one that raised it included."""
    refunds = [r for r in known if r.kind == "refund" and r.status in COUNTS and r.created <= charge.as_of]
    return charge.lists_refunds or (
        sum(refund.amount_cents for refund in refunds) == charge.refunded_cents
        and any(refund.created > charge.as_of - _RECENT_S for refund in refunds)
    )


async def load_reversals(reader: Reader, payment_intents: Collection[str]) -> dict[str, Reversal]:
    if not payment_intents:
        return {}
    rows = await reader.fetch(
        f"SELECT {', '.join(Reversal.__struct_fields__)} FROM reversals WHERE payment_intent = ANY($1)",
        list(payment_intents),
    )
    return {row[0]: Reversal(*row) for row in rows}


def saving_reversals(reversals: Collection[Reversal]) -> Write:
    return Write(
        """INSERT INTO reversals SELECT * FROM json_populate_recordset(NULL::reversals, $1)
           ON CONFLICT (id) DO UPDATE SET amount_cents = excluded.amount_cents, status = excluded.status,
               as_of = excluded.as_of""",
        reversals,
    )


async def load_reversed_cents(reader: Reader, payments: Collection[str]) -> dict[str, int]:
    """For Checkout Sessions and invoices that have any: the refunds and disputes that count."""
    if not payments:
        return {}
    rows = await reader.fetch(
        """SELECT paid_for, sum(cents)::bigint FROM payment_intents AS intent, LATERAL (
               SELECT sum(amount_cents) AS cents FROM reversals WHERE payment_intent = intent.id AND status = ANY($2)
           ) AS counted
           WHERE paid_for = ANY($1) AND cents > 0 GROUP BY paid_for""",
        list(payments),
        list(COUNTS),
    )
    return {row[0]: row[1] for row in rows}


async def save_links(connection: Connection, links: Collection[tuple[str, str]]) -> set[str]:
    """Note which Checkout Session or invoice each PaymentIntent paid for. Returns those with a new link."""
    if not links:
        return set()
    new = await connection.fetchval(
        """WITH added AS (
               INSERT INTO payment_intents SELECT * FROM unnest($1::text[], $2::text[])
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
