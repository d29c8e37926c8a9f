"""Checks of what goes on with nobody watching: notifications and top-ups."""

from collections.abc import AsyncIterator

from services.cli.doctor.finding import Finding
from shared.config.settings import CoreSettings
from shared.core.clock import format_time
from shared.notifications.endpoint import send_test
from shared.notifications.store import read_backlog
from shared.postgres.pool import Pool
from shared.topups.store import count_stalled, read_refusals

_LATE_S = 600


async def check_endpoint(settings: CoreSettings) -> AsyncIterator[Finding]:
    if settings.notify is None:
        return
    if failure := await send_test(settings.notify):
        fix = "Have it answer 2xx to any type, with no redirect, and verify with CREDITD_NOTIFY_SECRET."
        yield Finding("fail", f"CREDITD_NOTIFY_URL did not take a test notification: {failure.error}.", fix)
    else:
        yield Finding("ok", "CREDITD_NOTIFY_URL takes notifications.")


async def check_backlogs(pool: Pool) -> AsyncIterator[Finding]:
    unsent = await read_backlog(pool)
    if unsent.down_since or unsent.oldest_s > _LATE_S:
        cause = f"The endpoint has failed since {format_time(unsent.down_since)}. " if unsent.down_since else ""
        fix = "See `creditd notifications list --status pending`. Workers need CREDITD_NOTIFY_URL too."
        yield Finding(
            "warn", f"{cause}Pending notifications: {unsent.pending}, the oldest for {unsent.oldest_s} s.", fix
        )
    if unsent.failed:
        fix = "Run `creditd notifications replay --failed`."
        yield Finding("warn", f"Notifications that were given up: {unsent.failed}.", fix)
    refused, reason = await read_refusals(pool)
    if refused:
        fix = "Put right what Stripe's message names. The rules stay on, and each top-up is tried again within an hour."
        yield Finding("fail", f"Top-ups that Stripe refuses for a reason of yours: {refused}. {reason}", fix)
    if stalled := await count_stalled(pool):
        fix = "See `top-up put off` in the workers' logs. A restricted key must write invoices, and read SetupIntents."
        yield Finding("warn", f"Top-ups that Stripe keeps failing: {stalled}.", fix)
