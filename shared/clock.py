"""Billing time: the clock that months, grants and holds go by, and calendar arithmetic on it."""

import calendar
import time
from datetime import UTC, datetime


class Clock:
    """The wall clock plus an offset, which only the sandbox and tests ever move.

    Signatures, tokens and retries are about the real world and always go by the wall clock.
    """

    def __init__(self, offset_s: int = 0) -> None:
        self.offset_s = offset_s

    def now(self) -> datetime:
        return datetime.fromtimestamp(time.time() + self.offset_s, UTC)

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


def format_time(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="seconds")[:-6] + "Z"
