"""Cutting a line into months. A line is worth the time it covers, whatever cycle the catalog gives its price.

A month is known by its end, which a proration shares with the line that it adjusts.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

from shared.core.clock import add_months, from_unix
from shared.subscriptions.lines import Exact, Line

_SHORTEST_MONTH_S, _LONGEST_MONTH_S = 28 * 86_400, 31 * 86_400

_by_start = attrgetter("start")


class Month(NamedTuple):
    start: int
    end: int
    whole_s: int  # the time that makes a whole month. A period's remainder has less


def months_in(start: int, end: int) -> list[Month]:
    """The calendar months of a billed period, and any remainder. A stretch of 28 to 31 days is one month.

    31 January to 30 April     three months, to 28 February, 31 March and 30 April
    1 January to 15 February   one month, and 14/28 of another
    """
    if _is_one_month(start, end):
        return [Month(start, end, end - start)]
    count = _months_between(start, end)
    # A period from 28 February to 31 May is anchored on the 31st, which only its end shows.
    for anchor, first in ((start, 0), (end, -count)):
        if count and (add_months(anchor, first), add_months(anchor, first + count)) == (start, end):
            return _calendar(anchor, first, first + count)
    count -= add_months(start, count) > end
    rest = add_months(start, count)
    whole_s = end - rest if _is_one_month(rest, end) else add_months(start, count + 1) - rest
    return [*_calendar(start, 0, count), Month(rest, end, whole_s)]


class Periods:
    """The periods that one subscription was billed for, which say how long a proration's months are."""

    def __init__(self, lines: Iterable[Line], created: int | None = None) -> None:
        self._created = created
        self._billed = sorted((line for line in lines if not line.proration), key=lambda p: (p.start, not p.trial))
        self._by_end: dict[int, list[Line]] = defaultdict(list)
        self._by_price: dict[str, list[Line]] = defaultdict(list)
        for period in self._billed:
            if period.is_charge:
                self._by_end[period.end].append(period)
                self._by_price[period.price].append(period)

    def cut(self, line: Line) -> Iterator[tuple[Month, Exact]]:
        """Each month that a line touches, with the part of a whole month that it covers.

        A proration from 14 to 28 February, in a period that began on 31 January, covers 14/28.
        """
        for month in self._months_of(line):
            covered_s = min(month.end, line.end) - max(month.start, line.start)
            if line.trial or covered_s == month.whole_s > 0:
                yield month, 1
            elif covered_s > 0:
                yield month, Fraction(covered_s, month.whole_s)

    def _months_of(self, line: Line) -> list[Month]:
        if line.trial:
            return [Month(line.start, line.end, line.end - line.start)]
        period = self._adjusted_by(line) if line.proration else line
        if period:
            return months_in(period.start, period.end)
        running = latest_begun(self._billed, line.start)
        if line.free and (running is None or running.trial):  # a change of plan within a trial
            return []
        return self._counted_back(line)

    def _adjusted_by(self, proration: Line) -> Line | None:
        """The period that ends with it; or else the one of its price within which a cancellation date moved."""
        if period := latest_begun(self._by_end.get(proration.end, ()), proration.start):
            return period
        # One that begins with the proration and outlasts it has replaced the proration's own.
        period = latest_begun(self._by_price.get(proration.price, ()), proration.start - 1)
        return period if period and period.end > proration.end else None

    def _counted_back(self, proration: Line) -> list[Month]:
        """Its period is unpaid, or was never billed whole, as when a change of interval keeps the anchor.

        The periods on either side may show that an end on the 30th stands for the 31st. With none, the day on which
        the subscription was created may. From 14 to 28 February is 14/28 after a period that began on 31 December,
        and 14/31 after one that began on the 28th.
        """
        first = bisect_left(self._billed, proration.start, key=_by_start)
        last = bisect_right(self._billed, proration.start, key=_by_start)
        near = [*self._billed[max(0, first - 1) : last], latest_begun(self._billed, proration.end)]
        edges = [edge for period in near if period for edge in (period.start, period.end)]
        if not last and self._created:
            edges.append(self._created)
        anchors = (edge for edge in edges if add_months(edge, _months_between(edge, proration.end)) == proration.end)
        anchor = max((proration.end, *anchors), key=lambda moment: from_unix(moment).day)
        months = _calendar(anchor, _months_between(anchor, proration.start) - 1, _months_between(anchor, proration.end))
        spills_over = proration.months == 1 and proration.start < months[-1].start
        if spills_over and _is_one_month(proration.start, proration.end):
            return months_in(proration.start, proration.end)  # a period of 30 days can reach back past February
        return months


def latest_begun(lines: Sequence[Line], moment: int) -> Line | None:
    """Of lines in the order of their starts, the last that has begun by a moment."""
    index = bisect_right(lines, moment, key=_by_start)
    return lines[index - 1] if index else None


def _calendar(anchor: int, first: int, last: int) -> list[Month]:
    edges = (add_months(anchor, n) for n in range(first, last + 1))
    return [Month(start, end, end - start) for start, end in pairwise(edges)]


def _is_one_month(start: int, end: int) -> bool:
    return _SHORTEST_MONTH_S <= end - start <= _LONGEST_MONTH_S


def _months_between(start: int, end: int) -> int:
    earlier, later = from_unix(start), from_unix(end)
    return (later.year - earlier.year) * 12 + later.month - earlier.month
