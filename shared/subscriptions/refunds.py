"""Which months a refund or a dispute takes: only those that its invoice's money still pays for.

An invoice loses the share of its credits that is reversed of what was paid for it, in two rounds.

1. What it added to each month, the latest first, as far as the month still holds that. Half of a year of Pro is
   refunded: months twelve to seven go. An upgrade from Starter is refunded: each month is back at 1,000.
2. What its unused time went on to pay for, the earliest first. A year of Pro becomes monthly after one day, and its
   $360 is disputed. The first round finds only the first month. The second takes each renewal that the balance
   pays, and a renewal that is paid by card keeps its 3,000.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import islice
from math import ceil
from typing import NamedTuple

from shared.payments.reversals import reversed_credits
from shared.subscriptions.invoices import Invoice, Share, in_order_of_issue
from shared.subscriptions.lines import Exact
from shared.subscriptions.periods import Month

_Slot = tuple[int, str]  # a month's end, and its subscription


class Slice(NamedTuple):
    """One line's worth in one month."""

    invoice: Invoice
    month: Month
    worth: Exact
    undoes: Invoice | None  # for unused time: the invoice that had charged for it


class Loss(NamedTuple):
    invoice: Invoice  # whose share of the month records it
    month: int
    amount: int


class _Bill:
    """One Stripe invoice, over all the subscriptions that it has lines for. Starter, upgraded to Pro halfway:

                      adds    left   unused
    first invoice    1,000     500
    the upgrade      1,000   1,500   500 of the first's

    A refund of the first takes the 500 that are left of it, and the 500 of the upgrade's that it paid for.
    """

    def __init__(self, first: Invoice, position: int) -> None:
        self.id, self.position, self.paid_cents = first.stripe_id, position, first.paid_cents
        self.from_balance_cents = first.amounts.from_balance_cents if first.amounts else 0
        self.parts: dict[str, Invoice] = {}  # by subscription
        self.adds: dict[_Slot, int] = {}
        self.left: dict[_Slot, Exact] = defaultdict(int)  # its charges, less what was later credited of them
        self.unused: dict[_Slot, list[tuple[str, Exact]]] = defaultdict(list)  # unused time, by whose it was

    @property
    def net(self) -> int:
        return sum(self.adds.values())

    def credited_from(self, slot: _Slot, payers: set[str]) -> Exact:
        return sum(worth for source, worth in self.unused.get(slot, ()) if source in payers)


class _Claim:
    """What one invoice's reversals have yet to take."""

    def __init__(self, bill: _Bill, amount: int) -> None:
        self.bill, self.amount = bill, amount
        self.losses: list[Loss] = []

    def take(self, source: _Bill, slot: _Slot, at_most: Exact) -> int:
        part = max(0, min(self.amount, ceil(at_most), ceil(source.left.get(slot, 0))))
        if part:
            month, subscription = slot
            source.left[slot] -= part
            self.amount -= part
            self.losses.append(Loss(self.bill.parts.get(subscription, source.parts[subscription]), month, part))
        return part

    def take_own_months(self, by_slot: Mapping[_Slot, Sequence[_Bill]]) -> None:
        """Where a change of plan has credited its line, the line that replaced it holds the same money."""
        for slot, added in sorted(self.bill.adds.items(), reverse=True):
            added -= self.take(self.bill, slot, added)
            payers = {self.bill.id}
            for later in by_slot[slot] if added > 0 and self.amount else ():
                if later is not self.bill and (paid_for := later.credited_from(slot, payers)):
                    payers.add(later.id)
                    added -= self.take(later, slot, min(added, paid_for))

    def follow_the_money(self, top_up_invoices: Sequence[_Bill]) -> None:
        for bill, paid_for in _paid_for_by(self.bill, top_up_invoices):
            if not self.amount:
                return
            for slot in sorted(bill.left, reverse=True):
                paid_for -= self.take(bill, slot, paid_for)


def reverse(
    slices: Sequence[Slice], shares: Mapping[str, Mapping[int, Share]], reversed_cents: Mapping[str, Exact]
) -> list[Loss]:
    top_up_invoices = _bills(slices, shares)
    by_slot = defaultdict(list)
    for bill in top_up_invoices:
        for slot in bill.unused:
            by_slot[slot].append(bill)
    claims = [
        _Claim(bill, reversed_credits(bill.net, bill.paid_cents, reversed_cents[bill.id]))
        for bill in top_up_invoices
        if bill.id in reversed_cents
    ]
    for claim in claims:
        claim.take_own_months(by_slot)
    for claim in claims:
        claim.follow_the_money(top_up_invoices)
    return [loss for claim in claims for loss in claim.losses]


def _bills(slices: Sequence[Slice], shares: Mapping[str, Mapping[int, Share]]) -> list[_Bill]:
    top_up_invoices: dict[str, _Bill] = {}
    for invoice in in_order_of_issue({each.invoice.id: each.invoice for each in slices}.values()):
        bill = top_up_invoices.setdefault(invoice.stripe_id, _Bill(invoice, len(top_up_invoices)))
        bill.parts[invoice.subscription] = invoice
        bill.adds |= {(month, invoice.subscription): share.gross for month, share in shares[invoice.id].items()}
    for invoice, month, worth, undoes in slices:
        bill, slot = top_up_invoices[invoice.stripe_id], (month.end, invoice.subscription)
        if worth > 0:
            bill.left[slot] += worth
        elif undoes and (undone := top_up_invoices.get(undoes.stripe_id)):
            undone.left[slot] += worth
            bill.unused[slot].append((undone.id, -worth))
    return list(top_up_invoices.values())


def _paid_for_by(first: _Bill, top_up_invoices: Sequence[_Bill]) -> Iterator[tuple[_Bill, Exact]]:
    """An invoice and the later ones that its money went on to, each with how many credits that paid for."""
    yield first, first.net
    payers, reached_balance = {first.id}, False
    for bill in islice(top_up_invoices, first.position + 1, None):
        paid_for = sum(bill.credited_from(slot, payers) for slot in bill.unused)
        if reached_balance and bill.from_balance_cents and bill.net > 0 and bill.paid_cents > 0:
            paid_for += Fraction(bill.net * bill.from_balance_cents, bill.paid_cents)
        if paid_for:
            payers.add(bill.id)
            reached_balance |= bill.paid_cents < 0
            yield bill, paid_for
