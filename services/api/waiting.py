"""Caps on the clients that wait in this process: WebSockets and long polls.

They count against the user, whichever credential names them and whichever account they watch. So a service key has
a whole allowance for each user it acts for, and no member can use up an organisation's. A service that names no
user may be relaying for all of an account's people, and has a larger allowance for each account.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from shared.core.errors import RateLimited, Unavailable

MAX_PER_USER = 100  # of each kind
MAX_PER_SERVED_ACCOUNT = 1000
MAX_PER_PROCESS = 5000  # of both kinds together; well under the cap on connections, which spends and webhooks need

Kind = Literal["sockets", "long_polls"]

_NAMES = {"sockets": "WebSockets", "long_polls": "long polls"}


class Waiting:
    def __init__(self) -> None:
        self._counts: Counter[tuple[Kind, str | None, str | None]] = Counter()
        self._total = 0

    @contextmanager
    def place(self, kind: Kind, user_id: str | None, account: str | None) -> Iterator[None]:
        """`account` matters only when there is no user."""
        if user_id is None:
            most, whose = MAX_PER_SERVED_ACCOUNT, "A service may have, for one account,"
        else:
            most, whose, account = MAX_PER_USER, "A user may have", None
        owner = (kind, user_id, account)
        if self._counts[owner] >= most:
            raise RateLimited(f"too_many_{kind}", f"{whose} {most} {_NAMES[kind]} open at once.", retry_after_s=5)
        if self._total >= MAX_PER_PROCESS:
            raise Unavailable("overloaded", "This process has no room for more WebSockets and long polls.")
        self._counts[owner] += 1
        self._total += 1
        try:
            yield
        finally:
            self._total -= 1
            self._counts[owner] -= 1
            if not self._counts[owner]:
                del self._counts[owner]
