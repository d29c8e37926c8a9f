"""Commands for the notifications that the app's backend gets."""

from typing import get_args
from uuid import UUID

import click
from msgspec import Raw
from msgspec.structs import asdict

from services.cli import invocation
from services.cli.invocation import json_option, limit_option, print_json, print_table, with_database
from shared.admin import actions
from shared.core.clock import format_time
from shared.core.errors import ConfigError
from shared.notifications import store as outbox
from shared.notifications.endpoint import send_test
from shared.notifications.store import Status


@click.group()
def notifications() -> None:
    """Inspect, replay and test the notifications to your backend."""


@notifications.command("list")
@click.option("--status", type=click.Choice(get_args(Status)))
@limit_option
@json_option
def list_notifications(status: Status | None, limit: int, as_json: bool) -> None:
    """List notifications, newest first. With --json, each has its body."""
    found = invocation.first_of(limit, lambda pool, most: outbox.list_notifications(pool, status, limit=most))
    if as_json:
        print_json([asdict(each) | {"body": Raw(each.body)} for each in found])
    else:
        rows = ((n.id, n.type, n.account, n.status, format_time(n.queued_at), n.attempts, n.error) for n in found)
        print_table(("ID", "TYPE", "ACCOUNT", "STATUS", "QUEUED", "TRIES", "ERROR"), *rows)


@notifications.command("replay")
@click.argument("notification_id", metavar="[ID]", type=click.UUID, required=False)
@click.option("--failed", is_flag=True, help="Replay every one that was given up.")
def replay_notifications(notification_id: UUID | None, failed: bool) -> None:
    """Have the workers send notifications again, each with the same id and body."""
    if failed == (notification_id is not None):
        raise click.UsageError("Give a notification's id, or --failed.")

    count = with_database(lambda pool: actions.replay_notifications(invocation.operator(pool), notification_id))
    click.echo(f"Queued again: {count}.")


@notifications.command("test")
def test_endpoint() -> None:
    """Send a signed notification of the type `test` now. Exits 1 unless the answer is a 2xx."""
    with invocation.settings(log_level="warning") as read:
        notify = read.notify()
    if notify is None:
        raise ConfigError("CREDITD_NOTIFY_URL is not set, so there is nowhere to send it.")
    if failure := invocation.run(send_test(notify)):
        raise ConfigError(f"CREDITD_NOTIFY_URL did not take it: {failure.error}.")
    click.echo("CREDITD_NOTIFY_URL took the test notification.")
