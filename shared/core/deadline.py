"""A request's deadline. It limits waits for Postgres and Redis, and pauses during waits for Stripe or the client.

Cancelling a query asks Postgres to stop it, which never finishes if Postgres is frozen. So a response must not wait for
cancelled work to end: `deadline` calls `on_expiry` at once, and `within` leaves the work to end in the background.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

REQUEST_S = 9

TIMER_EARLY_S = 0.01  # the most by which a timer may fire early


class Deadline:
    """Pausing does not reset the timer. It moves `_ends_at` later, and the timer checks `_ends_at` when it fires."""

    def __init__(self, seconds: float, on_expiry: Callable[[], None] | None) -> None:
        self._on_expiry = on_expiry
        self._loop = asyncio.get_running_loop()
        self._seconds = seconds
        self._expired = False
        self._pauses = 0  # pauses overlap when a request makes several calls at once
        self._paused_at = 0.0

    async def __aenter__(self) -> None:
        task = asyncio.current_task()
        assert task is not None
        self._task, self._cancelling = task, task.cancelling()
        self._ends_at = self._loop.time() + self._seconds
        self._timer = self._loop.call_later(self._seconds, self._check)
        self._token = _running.set(self)

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._timer.cancel()
        _running.reset(self._token)
        if self._expired and self._task.uncancel() <= self._cancelling and kind is asyncio.CancelledError:
            raise TimeoutError

    def __enter__(self) -> None:
        """A plain `with` pauses the deadline, whereas `async with` starts it."""
        if not self._pauses:
            self._paused_at = self._loop.time()
        self._pauses += 1

    def __exit__(self, *_: object) -> None:
        self._pauses -= 1
        if not self._pauses:
            self._ends_at += self._loop.time() - self._paused_at

    def _check(self) -> None:
        left_s = self._ends_at - (self._paused_at if self._pauses else self._loop.time())
        if left_s > 0:
            self._timer = self._loop.call_later(max(left_s, TIMER_EARLY_S), self._check)
            return
        self._expired = True
        if self._on_expiry:
            self._on_expiry()
        self._task.cancel()


_running: ContextVar[Deadline | None] = ContextVar("deadline", default=None)
_left_behind: set[asyncio.Future[Any]] = set()  # the loop keeps only weak references


def deadline(seconds: float | None = None, on_expiry: Callable[[], None] | None = None) -> Deadline:
    """Cancel the block once it has run for `seconds`, not counting pauses, and then raise `TimeoutError`."""
    return Deadline(REQUEST_S if seconds is None else seconds, on_expiry)


def paused() -> AbstractContextManager[None]:
    """Pause the deadline for a wait that has its own time limit: a Stripe call, a request's body or a long poll."""
    return _running.get() or nullcontext()


async def within(work: Awaitable[T], seconds: float | None = None) -> T:
    """Return the work's result, or raise `TimeoutError` without waiting for cancellation to end. Ignores `paused`."""
    task = detached(work)
    try:
        done, _ = await asyncio.wait([task], timeout=REQUEST_S if seconds is None else seconds)
    finally:
        task.cancel()
    if not done:
        raise TimeoutError
    return task.result()


def detached(work: Awaitable[T]) -> asyncio.Future[T]:
    """Run the work in a background task that need not be awaited."""
    task = asyncio.ensure_future(work)
    _left_behind.add(task)
    task.add_done_callback(_forget)
    return task


def _forget(task: asyncio.Future[Any]) -> None:
    _left_behind.discard(task)
    if not task.cancelled():
        task.exception()  # otherwise asyncio logs "exception was never retrieved"
