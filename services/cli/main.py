"""The `creditd` command, and those of its subcommands that start servers."""

from collections.abc import Callable
from pathlib import Path

import click

from services.api.app import openapi_document
from services.cli import admin, inbox, setup
from services.cli.invocation import Group, environment, print_json, settings, until_signalled, warn_of_misspelt_settings
from services.cli.notifications import notifications
from services.cli.recover import recover
from services.cli.report import report
from services.process.lifecycle import Roles, listen, running

_PORT = click.IntRange(0, 65535)

host_option = click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
metrics_option = click.option("--metrics-port", type=_PORT, help="Serve /metrics, /healthz and /readyz on this port.")


def port_option(default: int) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option("--port", type=_PORT, default=default, show_default=True)


@click.group(cls=Group, commands=[*setup.COMMANDS, *admin.COMMANDS, *inbox.COMMANDS, notifications, recover, report])
@click.option("--env-file", type=click.Path(path_type=Path), help="Read settings from this file and not from .env.")
@click.version_option(package_name="creditd")
def main(env_file: Path | None) -> None:
    """Sell credits and subscriptions through Stripe."""


@main.command()
@host_option
@port_option(5051)
@metrics_option
def receiver(host: str, port: int, metrics_port: int | None) -> None:
    """Serve the webhook route. Needs only Redis and the webhook secret."""
    with settings() as read:
        roles = Roles(receiver=read.receiver())
    _start(roles, host, port, metrics_port)


@main.command()
@host_option
@port_option(5050)
@metrics_option
def api(host: str, port: int, metrics_port: int | None) -> None:
    """Serve every route but the webhook."""
    with settings() as read:
        roles = Roles(core=read.core(), api=read.api())
    _start(roles, host, port, metrics_port)


@main.command()
@host_option
@metrics_option
def worker(host: str, metrics_port: int | None) -> None:
    """Apply events and keep the schedules. Run as many as needed."""
    with settings() as read:
        roles = Roles(core=read.core(), worker=True)
    _start(roles, host, None, metrics_port)


@main.command()
@host_option
@port_option(5050)
@metrics_option
def serve(host: str, port: int, metrics_port: int | None) -> None:
    """Run the receiver, the API and a worker behind one port."""
    with settings() as read:
        roles = Roles(read.receiver(), read.core(), read.api(), worker=True)
    _start(roles, host, port, metrics_port)


@main.command()
@port_option(5050)
@click.option("--data-dir", type=click.Path(file_okay=False, path_type=Path), default=".creditd", show_default=True)
@metrics_option
def dev(port: int, data_dir: Path, metrics_port: int | None) -> None:
    """Run everything locally, with embedded stores and a Stripe sandbox."""
    from services.cli.dev import development  # production never loads the sandbox

    public = listen("127.0.0.1", port)
    private = None if metrics_port is None else listen("127.0.0.1", metrics_port)
    until_signalled(development(environment(), data_dir.absolute(), public, private))


@main.command()
@port_option(5052)
def sandbox(port: int) -> None:
    """Serve an empty stand-in for Stripe, to rehearse going live."""
    from services.cli.sandbox import empty_sandbox

    until_signalled(empty_sandbox(listen("127.0.0.1", port)))


@main.command()
def openapi() -> None:
    """Print the OpenAPI document, for code generators."""
    print_json(openapi_document(environment().get("CREDITD_COOKIE_NAME") or "session"))


def _start(roles: Roles, host: str, port: int | None, metrics_port: int | None) -> None:
    warn_of_misspelt_settings(environment())
    public, private = (None if number is None else listen(host, number) for number in (port, metrics_port))
    until_signalled(running(roles, public, private))
