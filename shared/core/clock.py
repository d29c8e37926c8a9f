"""Billing time: the clock used for months, grants and holds, and calendar arithmetic."""

import calendar
import time
from datetime import UTC, date, datetime
from functools import lru_cache

from shared.core.errors import Invalid


class Clock:
    """Postgres's clock plus an offset, which only the sandbox and tests ever move.

    Between readings from Postgres it follows the monotonic clock, so it needs no query and ignores jumps in system
    time. Before the first reading it uses system time. Signatures, tokens and retries always use system time.
    """

    _epoch_s: float | None = None  # Postgres's time when the monotonic clock was at zero

    def __init__(self, offset_s: int = 0) -> None:
        self.offset_s = offset_s

    def now(self) -> datetime:
        now_s = time.time() if self._epoch_s is None else self._epoch_s + time.monotonic()
        return datetime.fromtimestamp(now_s + self.offset_s, UTC)

    def follow(self, reading: datetime, asked_at_s: float) -> None:
        """Synchronise with a time that Postgres read between `asked_at_s` (on the monotonic clock) and now.

        The clock moves by the least amount that agrees with the reading, so a slow response adds no error.
        """
        answered_at_s = time.monotonic()
        epoch_s = time.time() - answered_at_s if self._epoch_s is None else self._epoch_s
        self._epoch_s = min(max(epoch_s, reading.timestamp() - answered_at_s), reading.timestamp() - asked_at_s)

    def unix(self) -> int:
        return int(self.now().timestamp())

    def advance(self, seconds: int) -> None:
        self.offset_s += seconds


def from_unix(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def add_months(anchor_s: int, months: int) -> int:
    """The same day and time `months` later (or earlier); a 31st falls on a short month's last day."""
    anchor = from_unix(anchor_s)
    year, month = divmod(anchor.year * 12 + anchor.month - 1 + months, 12)
    day = min(anchor.day, calendar.monthrange(year, month + 1)[1])
    return int(anchor.replace(year=year, month=month + 1, day=day).timestamp())


def require_order(first: date | None, last: date | None) -> None:
    if first and last and first > last:
        raise Invalid("invalid_parameter", "`from` is after `to`.")


@lru_cache(maxsize=64)  # the entries of a batch share one timestamp
def format_time(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="seconds")[:-6] + "Z"
