"""What an invoice's credits are worth in money, for reports.

They are worth what was paid for them before tax, which includes any unused time that went towards them. Half a month
into Pro, the customer changes to a year of it, and pays $345:

    the first invoice    $30             3,000 credits at 1 cent, of which the second takes 1,500 back
    the second           $345 + $15     36,000 credits at 1 cent, of which $330 are not released yet

A change of price that brings no credits raises or lowers the worth of those that its months have already.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

from shared.subscriptions.invoices import Invoice, Share, Worth, in_order_of_issue
from shared.subscriptions.lines import Exact

Shares = Mapping[str, Mapping[int, Share]]  # by invoice, then by the month's end


class _Month:
    """What all invoices have put into one month of a subscription."""

    def __init__(self) -> None:
        self.credits = 0
        self.cents_by: dict[str, Exact] = defaultdict(int)  # each invoice; negative if it took some out
        self.extra: dict[str, Exact] = {}  # what later invoices have added to the price of each one's credits

    def cents_for(self, credits: int) -> Exact:
        return Fraction(sum(self.cents_by.values()) * credits, self.credits) if credits and self.credits else 0

    def add(self, invoice: str, credits: int, cents: Exact) -> None:
        self.credits += credits
        self.cents_by[invoice] += cents
        self.extra[invoice] = 0

    def remove(self, invoice: str, credits: int) -> Exact:
        """As far as it has them. Returns what they were worth."""
        credits = min(credits, self.credits)
        cents = self.cents_for(credits)
        self.credits -= credits
        self.cents_by[invoice] -= cents
        return cents

    def reprice(self, invoice: str, more_for_each: Exact) -> None:
        more_for_each = max(more_for_each, -self.cents_for(1))
        self.cents_by[invoice] += more_for_each * self.credits
        self.extra = {earlier: extra + more_for_each for earlier, extra in self.extra.items()}


_Months = Mapping[tuple[str, int], _Month]  # by subscription and end


def appraise(
    invoices: Sequence[Invoice], shares: Shares, reversed_cents: Mapping[str, Exact]
) -> Iterator[tuple[Invoice, Worth]]:
    """For invoices that are valued together, once their `posted` is up to date."""
    top_up_invoices = defaultdict(list)  # an invoice has a record for each subscription on it
    for invoice in in_order_of_issue(invoices):
        top_up_invoices[invoice.stripe_id].append(invoice)
    months: _Months = defaultdict(_Month)
    prices = {key: _pour(parts, shares, months) for key, parts in top_up_invoices.items()}
    for invoice in invoices:
        unreleased: Exact = 0
        withdrawn: Exact = 0
        extra = {}
        for end, share in shares[invoice.id].items():
            month = months[invoice.subscription, end]
            if end not in invoice.posted:
                unreleased += month.cents_by[invoice.id]
                withdrawn += month.cents_for(share.reversed)
            elif more := month.extra.get(invoice.id):
                extra[end] = round(more * share.gross), share.gross
        sold, counted = (0, 0) if invoice.part_of else (invoice.sold_cents, reversed_cents.get(invoice.id, 0))
        rounded = round(unreleased), round(withdrawn), round(counted)
        yield invoice, Worth(sold, *prices[invoice.stripe_id], *rounded, extra or None)


def _pour(parts: Sequence[Invoice], shares: Shares, months: _Months) -> tuple[int, int]:
    """Put one invoice's money into its months. Returns the cents that its own credits cost, and those credits."""
    changes = [(p.id, months[p.subscription, end], share.gross) for p in parts for end, share in shares[p.id].items()]
    unused = sum(month.remove(part, -credits) for part, month, credits in changes if credits < 0)
    money, bought = round(parts[0].sold_cents + unused), sum(max(0, credits) for *_, credits in changes)
    cents = max(0, money) if bought else 0
    if money != cents and (there_already := sum(month.credits for _, month, _ in changes)):
        for part, month, _ in changes:
            month.reprice(part, Fraction(money - cents, there_already))
    for part, month, credits in changes:
        if credits > 0:
            month.add(part, credits, cents if credits == bought else Fraction(cents * credits, bought))
    return cents, bought
