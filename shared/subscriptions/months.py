"""What each invoice adds to each month of a subscription.

A line brings `rate × quantity` for each whole month that it covers, whatever was charged for it. Starter, upgraded
to Pro halfway through a month:

    first invoice    Starter, the whole month    +1,000
    second invoice   unused time on Starter        -500
                     remaining time on Pro       +1,500    so the month is worth 2,000
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

from msgspec import Struct

from shared.subscriptions.invoices import Invoice, Share, in_order_of_issue
from shared.subscriptions.lines import Exact, Line
from shared.subscriptions.model import Subscription
from shared.subscriptions.periods import Periods, latest_begun
from shared.subscriptions.refunds import Slice, reverse


class Valuation(Struct, frozen=True):
    starts: dict[int, int]  # each month's start, by its end
    shares: dict[str, dict[int, Share]]  # by invoice, then by the month's end


def value_together(
    plans: Mapping[str, Sequence[Invoice]],
    reversed_cents: Mapping[str, Exact],
    subscriptions: Mapping[str, Subscription] = {},
) -> dict[str, Valuation]:
    """The months of each subscription of one customer, given the invoices of each and the cents that are reversed."""
    valuations, slices = {}, []
    for subscription, invoices in plans.items():
        cut = list(_slices(in_order_of_issue(invoices), subscriptions.get(subscription)))
        valuations[subscription] = _added_up(invoices, cut)
        slices += cut
    shares = {invoice: months for each in valuations.values() for invoice, months in each.shares.items()}
    for invoice, month, amount in reverse(slices, shares, reversed_cents) if any(reversed_cents.values()) else ():
        share = shares[invoice.id].get(month, Share(0))
        shares[invoice.id][month] = Share(share.gross, share.reversed + amount)
    return valuations


def _slices(invoices: Sequence[Invoice], subscription: Subscription | None) -> Iterator[Slice]:
    lines = (line for invoice in invoices for line in invoice.lines)
    periods, charges = Periods(lines, subscription.created if subscription else None), _Charges(invoices)
    for invoice in invoices:
        for line in _counted_lines(invoice):
            undone = charges.undone_by(line) if line.sign < 0 else None
            # A credit undoes a charge at that charge's rate, whatever the catalog has come to say.
            rate = undone.rate if undone and undone.price == line.price else line.rate
            units, per = line.quantity.as_integer_ratio()
            whole = line.sign * rate * (units if per == 1 else Fraction(units, per))
            for month, part in periods.cut(line):
                yield Slice(invoice, month, whole * part, charges.invoices[undone.id] if undone else None)


def _counted_lines(invoice: Invoice) -> list[Line]:
    trial = invoice.trial_line if invoice.has_trial else None
    return [line for line in invoice.lines if not line.trial] + ([trial] if trial else [])


def _added_up(invoices: Sequence[Invoice], slices: Sequence[Slice]) -> Valuation:
    """Each invoice's share of a month is rounded once."""
    starts: dict[int, int] = {}
    exact: dict[str, dict[int, Exact]] = {invoice.id: {} for invoice in invoices}
    for invoice, (start, end, _), worth, _ in slices:
        starts[end] = min(start, starts.get(end, start))
        exact[invoice.id][end] = exact[invoice.id].get(end, 0) + worth
    shares = {key: {end: Share(round(worth)) for end, worth in months.items()} for key, months in exact.items()}
    return Valuation(starts, shares)


class _Charges:
    """Finds the paid line that a credit for unused time undoes."""

    def __init__(self, invoices: Sequence[Invoice]) -> None:
        self.invoices = {line.id: invoice for invoice in invoices for line in invoice.lines}
        charges = (line for invoice in invoices for line in invoice.lines if line.is_charge)
        self._by_id: dict[str, Line] = {}
        self._by_price: dict[str, list[Line]] = defaultdict(list)
        self._by_end: dict[int, list[Line]] = defaultdict(list)
        for line in sorted(charges, key=lambda line: line.start):
            self._by_id[line.id] = line
            self._by_price[line.price].append(line)
            self._by_end[line.end].append(line)

    def undone_by(self, credit: Line) -> Line | None:
        """The one that it names; or else the latest that covers it, of its own price if possible."""
        if named := [self._by_id[line_id] for line_id in credit.credits_lines if line_id in self._by_id]:
            return max(named, key=lambda line: (line.start, line.id))
        for lines in (self._by_price.get(credit.price, ()), self._by_end.get(credit.end, ())):
            if (line := latest_begun(lines, credit.start)) and line.end >= credit.end:
                return line
        return None
