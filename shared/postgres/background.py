"""Checks that a process repeats for as long as it runs."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import structlog
from redis import RedisError

from shared.postgres.database import is_outage

log = structlog.get_logger()

CHECK_EVERY_S = 1


def is_cancelled() -> bool:
    """Before Python 3.12, redis-py swallows a cancellation that comes just as a command is sent."""
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0


async def repeat(check: Callable[[], Awaitable[object]]) -> None:
    while not is_cancelled():
        await asyncio.sleep(CHECK_EVERY_S)
        await check()


@asynccontextmanager
async def repeating(check: Callable[[], Awaitable[object]]) -> AsyncIterator[None]:
    """Repeat a check in the background while the block runs. A failure does not stop later runs."""
    has_logged = False

    async def attempt() -> None:
        nonlocal has_logged
        try:
            await check()
        except Exception as error:
            is_down = is_outage(error) or isinstance(error, RedisError)  # requests and jobs already log outages
            if not (has_logged or is_down):
                log.warning("a repeated check fails", exc_info=error)
                has_logged = True
        else:
            has_logged = False

    task = asyncio.create_task(repeat(attempt))
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
