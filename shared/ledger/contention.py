"""Accounts that other processes keep changing. Locking one at once is cheaper than a write that fails first."""

import time
from collections import OrderedDict
from collections.abc import Iterable, Set
from math import inf

FIRST_BACK_OFF_S = 0.02
LONGEST_BACK_OFF_S = 2
MAX_ACCOUNTS = 10_000


class Contention:
    """After a write conflict, batches with that account take locks for a time. The time doubles if conflicts go on."""

    def __init__(self) -> None:
        self._back_offs: OrderedDict[str, tuple[float, float]] = OrderedDict()  # when each ends, and its length

    def affects(self, accounts: Set[str]) -> bool:
        now = time.monotonic()
        return any(now < self._back_offs[account][0] for account in self._back_offs.keys() & accounts)

    def note_conflict(self, accounts: Iterable[str]) -> None:
        now = time.monotonic()
        for account in accounts:
            ended_at, length_s = self._back_offs.pop(account, (-inf, 0))
            goes_on = now - ended_at < LONGEST_BACK_OFF_S
            length_s = min(2 * length_s, LONGEST_BACK_OFF_S) if goes_on else FIRST_BACK_OFF_S
            self._back_offs[account] = now + length_s, length_s
        while len(self._back_offs) > MAX_ACCOUNTS:
            self._back_offs.popitem(last=False)
