"""The parts of an invoice: whose it is, how it was covered, and the lines that bill subscriptions."""

from collections.abc import Iterable
from decimal import Decimal

from shared.core.text import storable
from shared.gateway import shapes
from shared.gateway.facts import Amounts, InvoiceLine
from shared.gateway.refusals import Undecodable
from shared.gateway.shapes import id_of

_MAX_QUANTITY = 10**9
_MAX_PERIOD_S = 100 * 366 * 86_400
_TRIAL_WORDS = ("Trial period for ", "Free trial for ")


def subscription_of(found: shapes.Invoice) -> str | None:
    details = _details(found)
    return id_of((details and details.subscription) or found.subscription)


def metadata_of(found: shapes.Invoice) -> shapes.Metadata:
    """The subscription's. Before invoices had a copy of it, their lines did."""
    if details := _details(found):
        return details.metadata
    return next((line.metadata for line in found.lines.data if line.type == "subscription"), None)


def _details(found: shapes.Invoice) -> shapes.SubscriptionDetails | None:
    return (found.parent and found.parent.subscription_details) or found.subscription_details


def amounts_of(found: shapes.Invoice, paid_at: int) -> Amounts:
    """Stripe's balance is negative for credit. `amount_paid` leaves out the balance and money paid elsewhere."""
    issued_at = (found.status_transitions and found.status_transitions.finalized_at) or found.created or paid_at
    owed_cents = found.total - (found.pre_payment_credit_notes_amount or 0)
    due_cents = max(0, owed_cents) if found.amount_due is None else found.amount_due
    before = found.starting_balance or 0
    after = min(0, before + owed_cents) if found.ending_balance is None else found.ending_balance
    return Amounts(
        issued_at=min(issued_at, paid_at),
        owed_cents=owed_cents,
        due_cents=due_cents,
        overpaid_cents=max(0, found.amount_overpaid or 0, (found.amount_paid or 0) - due_cents),
        credit_before_cents=max(0, -before),
        credit_after_cents=max(0, -after),
        number=storable((found.number or "")[:100]),
        tax_cents=tax_of(found),
    )


def tax_of(found: shapes.Invoice) -> int:
    return (found.tax or 0) if found.total_excluding_tax is None else found.total - found.total_excluding_tax


def invoice_lines(lines: Iterable[shapes.Line]) -> tuple[InvoiceLine, ...]:
    """The lines that bill a subscription's price. One-off items, such as a set-up fee, are left out."""
    found = []
    for line in lines:
        parent = line.parent or shapes.LineParent()
        details = parent.subscription_item_details or parent.invoice_item_details or line
        priced = line.pricing and line.pricing.price_details
        price = id_of((priced and priced.price) or line.price or line.plan)
        if price is None or not (details.proration or parent.subscription_item_details or line.type == "subscription"):
            continue
        quantity = line.quantity_decimal or Decimal(1 if line.quantity is None else line.quantity)
        length_s = line.period.end - line.period.start
        if not (quantity.is_finite() and 0 <= quantity <= _MAX_QUANTITY and 0 <= length_s <= _MAX_PERIOD_S):
            raise Undecodable(f"line {line.id} has an impossible quantity or period")
        credited = details.proration_details and details.proration_details.credited_items
        found.append(
            InvoiceLine(
                id=line.id,
                price=price,
                amount_cents=line.amount,
                quantity=quantity,
                start=line.period.start,
                end=line.period.end,
                proration=bool(details.proration),
                credits_lines=credited.invoice_line_items if credited else (),
                subscription=id_of(details.subscription or line.subscription),
                shows_trial=line.amount == 0 and _shows_trial(line),
            )
        )
    return tuple(found)


def _shows_trial(line: shapes.Line) -> bool:
    """Of a line of 0: Stripe calls it a trial, or it shows a price that costs money."""
    unit_amount = line.price.unit_amount if isinstance(line.price, shapes.LinePrice) else None
    costs_money = bool(unit_amount or (line.pricing and line.pricing.unit_amount_decimal))
    return costs_money or (line.description or "").startswith(_TRIAL_WORDS)
