"""When the credits of a plan without rollover expire. For a month that ends on 1 March:

the next month has been granted                    1 March
free time was added, to 20 March                   20 March, and the rules below count from then
Stripe shows it `active` in its next period        15 March at the latest: a bank debit takes days
otherwise                                          2 March: Stripe charges a renewal about an hour late

With `rollover_months = 2` they last until 1 May, or two months past the free time, whatever else happens.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate, count

from shared.core.clock import add_months
from shared.gateway.facts import State
from shared.subscriptions.invoices import Invoice
from shared.subscriptions.model import Subscription

GRACE_S = 24 * 3600
COLLECTION_S = 14 * 24 * 3600


class Expiry:
    """For one subscription, once its invoices' records are up to date. Months are known by their ends."""

    def __init__(
        self, invoices: Sequence[Invoice], starts: dict[int, int], subscription: Subscription | None, now: int
    ) -> None:
        self._starts, self._now = starts, now
        billed: Counter[int] = Counter()
        for invoice in invoices:
            for month, share in invoice.posted.items():
                billed[month] += share.gross
        self._granted = sorted(month for month, gross in billed.items() if gross > 0)
        # From each granted month on, the latest start. A month that replaced another can end before it.
        self._latest_start = [*accumulate((starts[month] for month in reversed(self._granted)), max)][::-1]
        running = (month for month in self._granted if starts[month] <= now < month)
        self.current = max(running, key=starts.__getitem__, default=None)
        self._free_time = sorted(_free_time(invoices, subscription))
        self._unpaid = _period_being_collected(invoices, subscription.state) if subscription else None

    def of(self, month: int, rollover_months: int | None = None) -> int:
        if rollover_months:
            return self._months_after(month, rollover_months)
        if self._is_followed(month):
            return month
        start, end = self._starts.get(month, 0), self._with_free_time(month)
        if self._unpaid and self._unpaid[0] > start and self._unpaid[1] > end:
            return end + COLLECTION_S
        return end + GRACE_S

    def spendable_in(self, month: int) -> int:
        """Credits for a month that is over join the current one: as billed, or else by the calendar."""
        if month > self._now or (self._with_free_time(month) > self._now and not self._is_followed(month)):
            return month
        return self.current or next(end for n in count(1) if (end := add_months(month, n)) > self._now)

    def corrected(self, month: int, good_until: int) -> int:
        """Late credits may have joined a month that we could only guess at, and that has since been billed."""
        if self.current and good_until != month and good_until > self._starts[self.current]:
            return self.current
        return good_until

    def _months_after(self, month: int, months: int) -> int:
        """On the subscription's own day: one month after that from 31 January to 28 February is 31 March."""
        start, end = self._starts.get(month, 0), month if self._is_followed(month) else self._with_free_time(month)
        return add_months(start, months + 1) if add_months(start, 1) == end else add_months(end, months)

    def _is_followed(self, month: int) -> bool:
        """Whether a month has been granted that both begins and ends after this one."""
        later = bisect_right(self._granted, month)
        return later < len(self._granted) and self._latest_start[later] > self._starts.get(month, 0)

    def _with_free_time(self, end: int) -> int:
        for free_from, free_until in self._free_time:
            if free_from <= end < free_until:
                end = free_until
        return end


def _free_time(invoices: Sequence[Invoice], subscription: Subscription | None) -> Iterator[tuple[int, int]]:
    """Each stretch of trial that a line or the subscription shows. The next period that is billed cuts one short."""
    periods = [line for invoice in invoices for line in invoice.lines if not line.proration]
    spans = [(line.start, line.end) for line in periods if line.added]
    if subscription:
        state, item = subscription.state, subscription.item
        if state.trial_end:
            spans = [(start, min(end, state.trial_end) if start <= subscription.as_of else end) for start, end in spans]
        if state.status == "trialing" and item.period_start and item.period_end:
            spans.append((item.period_start, state.trial_end or item.period_end))
        elif state.trial_start and state.trial_end:  # in classic mode: from the first trial's start to the last's end
            spans.append((state.trial_start, state.trial_end))
    starts = sorted(line.start for line in periods) if spans else []
    for start, end in spans:
        following = bisect_right(starts, start)
        yield start, min([end, *starts[following : following + 1]])


def _period_being_collected(invoices: Sequence[Invoice], state: State) -> tuple[int, int] | None:
    start, end = state.items[0].period_start, state.items[0].period_end
    if state.status != "active" or state.collection_paused or not (start and end):
        return None
    lines = (line for invoice in invoices for line in invoice.lines)
    is_paid = any(line.is_charge and line.end == end and line.start >= start for line in lines)
    return None if is_paid else (start, end)
