"""Commands for Stripe's events: `events` and `catch-up`."""

import json
import sys
from datetime import datetime
from typing import get_args

import click
import msgspec

from services.api.routes.events import Event
from services.cli import invocation
from services.cli.invocation import json_option, limit_option, print_json, print_table, with_database
from services.cli.since import since_option
from shared.admin.actions import replay_event
from shared.core.clock import format_time, from_unix
from shared.events import catchup, pipeline
from shared.inbox import store as inbox
from shared.inbox.outcome import Status
from shared.postgres.pool import Pool
from shared.runtime import Runtime


@click.group()
def events() -> None:
    """Inspect and replay the event inbox."""


@events.command("list")
@click.option("--status", type=click.Choice(get_args(Status)))
@limit_option
@json_option
def list_events(status: Status | None, limit: int, as_json: bool) -> None:
    """List events, newest first."""
    found = invocation.first_of(limit, lambda pool, most: inbox.list_events(pool, status, limit=most))
    if as_json:
        print_json([Event.of(event) for event in found])
    else:
        _print_events(found)


@events.command("show")
@click.argument("event_id")
@click.option("--json", is_flag=True, hidden=True, expose_value=False)
def show_event(event_id: str) -> None:
    """Print an event's record and its body, as JSON."""

    async def find(pool: Pool) -> dict[str, object]:
        record: dict[str, object] = msgspec.to_builtins(Event.of(await inbox.find_event(pool, event_id)))
        delivery = await inbox.find_delivery(pool, event_id)
        return record | {"body": json.loads(delivery.body) if delivery else None}

    click.echo(json.dumps(with_database(find), indent=2))


@events.command("replay")
@click.argument("event_id", required=False)
@click.option("--dead", is_flag=True, help="Replay every dead event, oldest first.")
def replay_events(event_id: str | None, dead: bool) -> None:
    """Try events again now, with this command's settings and catalog."""
    if event_id == "" or dead == (event_id is not None):
        raise click.UsageError("Give an event's id, or --dead.")

    async def replay(runtime: Runtime) -> list[inbox.Event]:
        ids = [event_id] if event_id else [e.id for e in await inbox.list_events(runtime.pool, "dead", limit=10**9)]
        return [await replay_event(invocation.operator(runtime.pool), runtime, each) for each in reversed(ids)]

    _print_events(invocation.with_runtime(replay))


def _print_events(found: list[inbox.Event]) -> None:
    rows = ((e.id, e.type, e.status, format_time(e.received_at), e.reason) for e in found)
    print_table(("ID", "TYPE", "STATUS", "RECEIVED", "REASON"), *rows)


@click.command("catch-up")
@since_option("the last catch-up")
def catch_up(since: datetime | None) -> None:
    """Apply what Stripe's Events API holds and we do not."""

    async def read_all(runtime: Runtime) -> catchup.Pass:
        reading = await catchup.begin_pass(runtime, since)
        if reading.gap_warning:
            click.echo(f"Warning: {reading.gap_warning}", err=True)
        # Stripe gives no total, so the bar measures how much of the span has been read.
        span_s = max(1, reading.until - reading.since)
        with click.progressbar(length=span_s, label="Reading Stripe's events", file=sys.stderr) as bar:
            while not reading.done:
                reading = await catchup.read_page(runtime, reading)
                bar.update(reading.until - reading.reached - bar.pos)
        while await pipeline.retry_due(runtime):
            pass
        return reading

    async def logged(runtime: Runtime) -> catchup.Pass:
        async with invocation.operator(runtime.pool).does("catch_up") as doing:
            reading = await read_all(runtime)
            doing.detail = f"{reading.new} new since {format_time(from_unix(reading.since))}"
            return reading

    reading = invocation.with_runtime(logged)
    click.echo(
        f"Stripe listed {reading.listed} events since {format_time(from_unix(reading.since))}; {reading.new} were new."
    )


COMMANDS: list[click.Command] = [events, catch_up]
