"""An independent model of one account's free and expiring credits, written from the docs.

It shares no code with creditd. Amounts are whole credits, and times are Unix seconds.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from math import inf


def end_of_month(now):
    first = datetime.fromtimestamp(now, UTC).replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    return int((first + timedelta(days=31)).replace(day=1).timestamp())


@dataclass(eq=False)
class Lot:
    left: int
    expires_at: float


@dataclass(eq=False)
class Held:
    parts: list  # of a lot and an amount
    expires_at: int

    @property
    def amount(self):
        return sum(amount for _, amount in self.parts)


class Wallet:
    def __init__(self, allowance):
        self.allowance, self.allowed_until, self.now = allowance, 0, 0
        self.lots, self.holds, self.claimed = [], [], set()
        self.deficit = self.lapsed = 0

    @property
    def live(self):
        """In spending order: the one that expires soonest, then the oldest."""
        return sorted((lot for lot in self.lots if lot.left), key=lambda lot: lot.expires_at)

    @property
    def available(self):
        return sum(lot.left for lot in self.lots)

    @property
    def held(self):
        return sum(hold.amount for hold in self.holds)

    @property
    def balance(self):
        return self.available + self.held

    def wait_until(self, now):
        for hold in sorted(self.holds, key=lambda hold: hold.expires_at):
            if hold.expires_at <= now:
                self.now = hold.expires_at
                self.end_hold(hold, 0)
        self.now = now
        self._settle()

    def use(self):
        """The app's first request in a month brings that month's allowance."""
        if self.now >= self.allowed_until:
            self.allowed_until = end_of_month(self.now)
            self.add(self.allowance, self.allowed_until)

    def add(self, amount, expires_at=inf):
        self.lots.append(Lot(amount, expires_at))
        self._settle()

    def claim(self, name, bonus):
        """`bonus` is the catalog's table."""
        if name not in self.claimed or not bonus.get("once", True):
            self.claimed.add(name)
            self.add(bonus["credits"], self.now + bonus.get("expires_days", inf) * 86_400)

    def spend(self, amount):
        """Returns what it took of each lot. The rest is owed."""
        parts = []
        for lot in self.live:
            if part := min(lot.left, amount):
                lot.left, amount = lot.left - part, amount - part
                parts.append((lot, part))
        self.deficit += amount
        return parts

    def give_back(self, parts, amount):
        """What was taken last returns first. Returns the parts that stay taken."""
        kept = []
        for lot, part in reversed(parts):
            back = min(part, amount)
            lot.left, amount = lot.left + back, amount - back
            kept.insert(0, (lot, part - back))
        self._settle()
        return kept

    def hold(self, amount, expires_at):
        self.holds.append(Held(self.spend(amount), expires_at))
        return self.holds[-1]

    def end_hold(self, hold, captured):
        self.holds.remove(hold)
        return self.give_back(hold.parts, hold.amount - captured)

    def _settle(self):
        for lot in self.lots:
            if lot.expires_at <= self.now:
                self.lapsed, lot.left = self.lapsed + lot.left, 0
        owed, self.deficit = self.deficit, 0
        self.spend(owed)
