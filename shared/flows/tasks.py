"""The workers' job that retries what must still be done at Stripe."""

import asyncio
from collections.abc import Awaitable, Callable

from shared.core.errors import Problem
from shared.flows.closing import finish_closing
from shared.flows.members import finish_dismissal
from shared.flows.topups.asking import record_consent_change
from shared.recovery.tasks import Kind, Task, attempt, claim_tasks
from shared.runtime import Runtime

_AT_ONCE = 5
_WORK: dict[Kind, Callable[[Runtime, Task], Awaitable[None]]] = {
    "closing": finish_closing,
    "consent": record_consent_change,
    "member": finish_dismissal,
}


async def retry_stripe_tasks(runtime: Runtime) -> bool:
    """True if there may be more. One task's failure holds up no other."""
    now = runtime.clock.now()
    due = await claim_tasks(runtime.pool, now, _AT_ONCE)
    tries = (attempt(runtime.pool, task, now, _WORK[task.kind](runtime, task)) for task in due)
    for end in await asyncio.gather(*tries, return_exceptions=True):
        if isinstance(end, BaseException) and not isinstance(end, Problem):
            raise end
    return len(due) == _AT_ONCE
