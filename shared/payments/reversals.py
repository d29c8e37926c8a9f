"""Refunds and disputes: which snapshot to believe, and how much of a payment they undo."""

from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction

from msgspec import Struct

from shared.gateway.facts import RefundedCharge, Reversal, ReversalKind
from shared.postgres.database import Reader, Write

COUNTS = frozenset({"pending", "requires_action", "succeeded", "needs_response", "under_review", "lost"})
_FINAL = frozenset({"failed", "canceled"})  # for refunds. `succeeded` can still change, as can any dispute status
_INQUIRY = frozenset({"warning_needs_response", "warning_under_review", "warning_closed"})
_DECISIVE = COUNTS | _FINAL | _INQUIRY | {"won", "prevented"}

_RECENT_S = 60


class Counted(Struct, frozen=True):
    """A refund or dispute that has taken money back, as it affects one Checkout Session or invoice."""

    kind: ReversalKind
    created: int
    cents: int
    currency: str | None
    charged_cents: int | None  # the PaymentIntent's whole amount, in the reversal's currency
    paid_cents: int | None  # what that PaymentIntent paid towards this invoice
    paid_in_all_cents: int | None  # what it paid towards all invoices

    def cents_of(self, total_cents: int, currency: str) -> Fraction | int:
        """The amount in the payment's currency. A dispute of €14 on a $30 payment that was shown as €28 is $15."""
        if not in_another_currency(self.currency, currency):
            if self.paid_cents and self.paid_cents != self.paid_in_all_cents:
                return Fraction(self.cents * self.paid_cents, self.paid_in_all_cents)
            return self.cents
        if self.charged_cents is None:  # cannot be converted. The reversal's event is marked dead, with the reason
            return 0
        return Fraction(self.cents * (self.paid_cents or total_cents), self.charged_cents)


def in_another_currency(reversals: str | None, payments: str) -> bool:
    return bool(reversals and payments) and reversals != payments


def reversed_credits(net_credits: int, total_cents: int, reversed_cents: Fraction | int) -> int:
    """A payment keeps `1 - reversed / total` of its credits, rounded once."""
    if net_credits <= 0 or total_cents <= 0 or not reversed_cents:
        return 0
    return net_credits - round(Fraction(net_credits * max(0, total_cents - reversed_cents), total_cents))


def before_tax(cents: Fraction | int, total_cents: int, tax_cents: int) -> int:
    """Remove the tax from part of a payment. If an $18 payment includes $3 of tax, $9 of it is $7.50 before tax."""
    return round(Fraction(cents * (total_cents - tax_cents), total_cents) if tax_cents and total_cents else cents)


def newer(known: Reversal | None, heard: Reversal, *, asked: bool) -> Reversal | None:
    """The snapshot to keep, or None if only Stripe can tell."""
    if known is None or known.status not in _DECISIVE:
        return heard
    if heard.status not in _DECISIVE or known.status in _FINAL:  # during an appeal, the earlier outcome stands
        return known
    if heard.status in _FINAL:
        return heard
    if heard.as_of != known.as_of:
        return max(known, heard, key=lambda snapshot: snapshot.as_of)
    if known.status in _INQUIRY or heard.status in _INQUIRY:  # an inquiry can become a chargeback, never the reverse
        return heard if known.status in _INQUIRY else known
    return heard if asked or (known.status in COUNTS) == (heard.status in COUNTS) else None


def explain(charge: RefundedCharge, known: Iterable[Reversal]) -> bool:
    """Whether the known refunds add up to the charge's refunded total, and include the one behind this event.

    The sum alone is not enough: a refund may have failed and been made again for the same amount.
    """
    refunds = [r for r in known if r.kind == "refund" and r.status in COUNTS and r.created <= charge.as_of]
    return charge.lists_refunds or (
        charge.refunds_have_events
        and sum(refund.amount_cents for refund in refunds) == charge.refunded_cents
        and any(refund.created > charge.as_of - _RECENT_S for refund in refunds)
    )


_COLUMNS = ", ".join(Reversal.__struct_fields__)

# OFFSET 0 forces an index lookup for each payment, even if the query was planned while the tables were small.
_COUNTED = """
SELECT paid_for, kind, created, amount_cents, currency,
    (SELECT cents FROM charged_amounts WHERE payment_intent = intent.id AND currency = counted.currency),
    paid_cents, (SELECT sum(paid_cents)::bigint FROM payment_intents WHERE id = intent.id)
FROM payment_intents AS intent, LATERAL (
    SELECT * FROM reversals WHERE payment_intent = intent.id AND status = ANY($2) OFFSET 0
) AS counted
WHERE paid_for = ANY($1)
"""


async def load_reversals(reader: Reader, payment_intents: Collection[str]) -> dict[str, Reversal]:
    if not payment_intents:
        return {}
    rows = await reader.fetch(f"SELECT {_COLUMNS} FROM reversals WHERE payment_intent = ANY($1)", list(payment_intents))
    return {row[0]: Reversal(*row) for row in rows}


def saving_reversals(reversals: Collection[Reversal]) -> Write:
    return Write(
        f"""INSERT INTO reversals ({_COLUMNS}) SELECT {_COLUMNS} FROM json_populate_recordset(NULL::reversals, $1)
            ON CONFLICT (id) DO UPDATE SET amount_cents = excluded.amount_cents, status = excluded.status,
                as_of = excluded.as_of, currency = excluded.currency""",
        reversals,
    )


async def load_counted(reader: Reader, payments: Collection[str]) -> dict[str, list[Counted]]:
    """The refunds and disputes that count, by Checkout Session or invoice. Payments with none are left out."""
    found: dict[str, list[Counted]] = {}
    for payment, *fields in await reader.fetch(_COUNTED, list(payments), list(COUNTS)) if payments else ():
        found.setdefault(payment, []).append(Counted(*fields))
    return found


async def load_reversed_cents(
    reader: Reader, payments: Collection[str], totals: Mapping[str, tuple[int, str]] = {}
) -> dict[str, Fraction | int]:
    """Sum each payment's reversals. `totals` gives its (cents, currency), to convert reversals in another currency."""
    return {
        payment: sum(reversal.cents_of(*totals.get(payment, (0, ""))) for reversal in counted)
        for payment, counted in (await load_counted(reader, payments)).items()
    }
