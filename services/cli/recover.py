"""`creditd recover`, and what it tells the operator."""

from datetime import datetime

import click

from services.cli import invocation
from services.cli.invocation import json_option, print_json, printable
from services.cli.since import since_option
from shared.admin import recover as recovering
from shared.admin.recover import Recovery
from shared.core.clock import format_time
from shared.core.errors import ConfigError
from shared.redis.client import REDIS_ERRORS
from shared.runtime import Runtime

_UNNOTICED = "creditd saw no sign of a loss, but it can miss one of under a second. If so, give its time with --since."

_FOR_THE_APP = """\
Only your app knows the rest. Send again what it sent from {since} on:
  - spends, holds, captures, undos and grants, under their first idempotency keys, so that none is doubled
    (a hold or a spend that was lost gets a new id, which its capture or undo must name)
  - members that were added or given billing, customers that were linked, and accounts that were reopened
  - keys that were revoked, members that were removed and accounts that were closed, if Redis was lost or down too
Do again what operators did since then, as their log is lost too: API keys that were made, and `creditd setup`.
Customers who set or raised a top-up rule since then must set it again.
Notifications may come again under new ids. Each account's sequence jumps, and goes on rising."""


@click.command()
@click.option("--dry-run", is_flag=True, help="Say what would be done, and change nothing.")
@since_option("when Postgres was last known to be whole")
@json_option
def recover(dry_run: bool, since: datetime | None, as_json: bool) -> None:
    """Mend what a restore or a failover lost, and say what the app must send again.

    It is safe to repeat, and to run while creditd serves. Exits 1 if anything needs a person.
    """

    async def run(runtime: Runtime) -> Recovery:
        try:
            await runtime.redis.ping()
        except REDIS_ERRORS as error:
            raise ConfigError(f"Redis cannot be reached: {error} Check REDIS_URL.") from None
        if dry_run:
            return await recovering.recover(runtime, since, dry_run=True)
        async with invocation.operator(runtime.pool).does("recover") as doing:
            report = await recovering.recover(runtime, since)
            doing.detail = f"since {format_time(report.lost_since)}"
            return report

    report = invocation.with_runtime(run, only_looking=dry_run)
    if as_json:
        print_json(report)
    else:
        _print(report, dry_run=dry_run)
    raise SystemExit(0 if report.is_clean else 1)


def _print(report: Recovery, *, dry_run: bool) -> None:
    since, until = format_time(report.lost_since), report.grants_until and format_time(report.grants_until)
    click.echo(f"Writes after {since} may be lost." if report.is_noticed else _UNNOTICED)
    click.echo("This is a dry run. A real one would:" if dry_run else "Done:")
    for line in (
        *report.repairs,
        f"apply the events that only Stripe had: {report.events}",
        f"count the top-ups that only Stripe had: {report.top_ups}",
        f"keep expiring grants until {until}, for spends that are sent again: {report.grants}",
        "end the console sessions from before, and let top-ups go on",
    ):
        click.echo(f"  - {printable(line)}")
    click.echo("The audit found differences: run `creditd audit`." if report.differences else "The audit is clean.")
    click.echo(_FOR_THE_APP.format(since=format_time(report.resend_from)))
    for line in report.unfinished:
        click.echo(f"Not finished: {printable(line)}", err=True)
