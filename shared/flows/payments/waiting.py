"""Waiting for a payment to settle, for a buyer who has just come back from the checkout."""

import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager

from shared.core.deadline import paused
from shared.payments.model import Payment
from shared.redis.live import Listener

_RECHECK_S = 10  # in case the announcement was lost in a crash or a Redis failure


async def long_poll(
    listener: Listener,
    session_id: str,
    read: Callable[[], Awaitable[Payment]],
    wait_s: float,
    place: Callable[[str], AbstractContextManager[None]],
) -> Payment:
    """Return the payment once it is not pending, or after `wait_s`. `place(account)` may refuse to let it wait."""
    ends_at = time.monotonic() + wait_s
    with listener.watch(session_id) as watch:  # from before the first read, so that no announcement is missed
        if (payment := await read()).status != "pending":
            return payment
        with place(payment.account):
            while payment.status == "pending" and not listener.closing and (left_s := ends_at - time.monotonic()) > 0:
                with paused():
                    await watch.wait(min(left_s, _RECHECK_S))
                payment = await read()
    return payment
