"""The result of processing an event, and when to retry it."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

Status = Literal["applied", "ignored", "waiting", "dead"]

MAX_WAIT = timedelta(hours=72)
MAX_FAILURES = 8  # in a row: about ten minutes of trying


class Outcome(Struct, frozen=True):
    status: Status
    reason: str
    account: str | None = None
    waiting_for: tuple[str, ...] = ()  # Stripe ids: the event is retried when one of them arrives
    retry_in_s: int = 60
    ask: bool = False  # fetch the missing data from Stripe's API
    is_ours: bool = True
    failed: bool = False
    asked: bool = False  # Stripe's API was already asked, and had nothing more
    soon: bool = False  # retry at a fixed interval: nothing wakes the event when its wait ends, as with a lock

    @property
    def urgency(self) -> int:
        """An event with several facts records the outcome with the highest urgency."""
        return ("ignored", "applied", "waiting", "dead").index(self.status) * 2 + self.ask

    def scheduled(self, failures: int, received_at: datetime, now: datetime) -> tuple["Outcome", datetime | None]:
        """The outcome to record, and the time of the next try. Each wait is about twice the last."""
        if self.status != "waiting":
            return self, None
        if self.failed:
            if failures >= MAX_FAILURES:
                return replace(self, status="dead", reason=f"{self.reason} ({failures} times)"), None
            return self, now + timedelta(seconds=self.retry_in_s * 2 ** (failures - 1))
        if self.ask:
            return self, now + timedelta(seconds=self.retry_in_s)
        deadline = received_at + MAX_WAIT
        if now >= deadline:
            return replace(
                self, status="dead" if self.is_ours else "ignored", reason=f"{self.reason}, after 72 h"
            ), None
        if self.asked:
            return self, deadline
        wait = timedelta(seconds=self.retry_in_s)
        return self, min(deadline, now + (wait if self.soon else max(now - received_at, wait)))


def most_urgent(outcomes: Sequence[Outcome]) -> Outcome:
    """The outcome with the highest urgency. In a tie, the last one wins."""
    return max(reversed(outcomes), key=lambda outcome: outcome.urgency)


def conflicting(account: str | None) -> Outcome:
    return Outcome("waiting", "it conflicts with another snapshot of the same second", account, retry_in_s=0, ask=True)
