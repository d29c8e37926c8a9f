"""What each month of a subscription is worth, given all its paid invoices and their reversals.

This depends on the set of invoices and not on their order. A month is known by its end, which a
proration shares with the line it adjusts.
"""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import pairwise

from msgspec import Struct

from shared.clock import add_months, from_unix
from shared.payments.reversals import reversed_credits
from shared.subscriptions.invoices import Invoice, Line, Share


class Valuation(Struct, frozen=True):
    starts: dict[int, int]  # each month's start, by its end
    shares: dict[str, dict[int, Share]]  # by invoice, then by the month's end


def value_months(invoices: Sequence[Invoice], reversed_cents: Mapping[str, int]) -> Valuation:
    charges = [line for invoice in invoices for line in invoice.lines if line.sign > 0 and not line.trial]
    valuation = Valuation({}, {})
    for invoice in invoices:
        exact: dict[int, Fraction | int] = {}
        for line in _counted_lines(invoice):
            for start, end, worth in _slices(line, charges):
                valuation.starts[end] = min(start, valuation.starts.get(end, start))
                exact[end] = exact.get(end, 0) + worth
        gross = {end: round(worth) for end, worth in exact.items()}
        to_reverse = reversed_credits(sum(gross.values()), invoice.total_cents, reversed_cents.get(invoice.id, 0))
        valuation.shares[invoice.id] = _latest_first(gross, to_reverse)
    return valuation


def _counted_lines(invoice: Invoice) -> list[Line]:
    trial = invoice.trial_line if invoice.has_trial else None
    return [line for line in invoice.lines if not line.trial] + ([trial] if trial else [])


def _slices(line: Line, charges: Sequence[Line]) -> Iterator[tuple[int, int, Fraction | int]]:
    """The line's worth in each month that it touches."""
    units, per = line.quantity.as_integer_ratio()
    whole = line.sign * units * (_rate_credited(line, charges) if line.sign < 0 else line.rate)
    for start, end in pairwise(_boundaries(line, charges)):
        if not line.proration:
            yield start, end, whole if per == 1 else Fraction(whole, per)
        elif (overlap := min(end, line.end) - max(start, line.start)) > 0:
            yield start, end, Fraction(whole * overlap, per * (end - start))


def _boundaries(line: Line, charges: Sequence[Line]) -> list[int]:
    if not line.proration:
        return [min(add_months(line.start, n), line.end) if n else line.start for n in range(line.months)] + [line.end]
    billed = [c for c in charges if not c.proration and c.months == line.months and _covers(c, line)]
    # A period that began with the proration and outlasts it is the one that replaced it, not its own.
    if billed := [c for c in billed if c.end == line.end or c.start < line.start]:
        return _boundaries(max(billed, key=lambda c: (c.end == line.end, c.start)), charges)
    if line.free:  # it adjusts nothing that was billed: a trial, perhaps
        return []
    # The period's own invoice is not paid yet, or there is none: count back from the period's end. An
    # earlier period may show that an end on the 30th stands for the 31st.
    starts = (charge.start for charge in charges if not charge.proration)
    anchor = min((s for s in starts if add_months(s, _months_between(s, line.end)) == line.end), default=line.end)
    last = _months_between(anchor, line.end)
    first, *rest = (add_months(anchor, n) for n in range(last - line.months, last + 1))
    return [min(first, line.start), *rest]


def _months_between(start: int, end: int) -> int:
    earlier, later = from_unix(start), from_unix(end)
    return (later.year - earlier.year) * 12 + later.month - earlier.month


def _rate_credited(line: Line, charges: Sequence[Line]) -> int:
    """A credit for unused time undoes a charge at that charge's rate, whatever the catalog says now."""
    named = [c for c in charges if c.id in line.credits_lines]
    likely = named or [c for c in charges if c.price == line.price and _covers(c, line)]
    return max(likely, key=lambda c: (c.start, c.id), default=line).rate


def _covers(outer: Line, inner: Line) -> bool:
    return outer.start <= inner.start and inner.end <= outer.end


def _latest_first(gross: Mapping[int, int], to_reverse: int) -> dict[int, Share]:
    shares = {}
    for end in sorted(gross, reverse=True):
        shares[end] = Share(gross[end], min(to_reverse, max(0, gross[end])))
        to_reverse -= shares[end].reversed
    return shares
