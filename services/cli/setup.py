"""Commands for a new installation: `init` and `setup`."""

import os
import re
import secrets
from importlib.resources import files
from pathlib import Path
from urllib.parse import urlsplit

import click

from services.cli.doctor.prices import check_prices
from services.cli.invocation import operator, printable, with_runtime
from services.receiver.webhook import WEBHOOK_PATH
from shared.config.settings import origin_of
from shared.core.errors import ConfigError, StripeFailed
from shared.runtime import Runtime
from shared.setup import steps_left

_STARTERS = {"catalog.toml": ("catalog.toml", 0o644), ".env": ("env", 0o600)}


@click.command()
def init() -> None:
    """Write a commented catalog.toml and .env into this folder. Files that exist are left as they are."""
    for name, (template, mode) in _STARTERS.items():
        text = (files("services.cli") / "starter" / template).read_text(encoding="utf-8")
        try:
            with os.fdopen(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w", encoding="utf-8") as file:
                file.write(re.sub("<a new secret>", lambda _: secrets.token_hex(32), text))
        except FileExistsError:
            click.echo(f"{name} exists, and was left as it is.")
        except OSError as error:
            raise ConfigError(f"Cannot write {Path(name).absolute()}: {error.strerror}") from None
        else:
            click.echo(f"Wrote {name}.")
    click.echo("\nEdit both, then run:\n")
    click.echo(
        "  creditd migrate\n  creditd setup --url https://billing.example.com\n  creditd doctor\n  creditd serve"
    )


def _webhook_url(_context: click.Context, _option: click.Parameter, url: str) -> str:
    if not (origin := origin_of(url := url.strip())) or "?" in url or "#" in url:
        raise click.BadParameter("give the address at which Stripe reaches creditd, as in https://billing.example.com")
    return origin + urlsplit(url).path.rstrip("/").removesuffix(WEBHOOK_PATH) + WEBHOOK_PATH


@click.command()
@click.option("--url", required=True, callback=_webhook_url, help="Where Stripe reaches creditd.")
@click.option("--dry-run", is_flag=True, help="Only show what would be done.")
@click.option("--adopt", is_flag=True, help="Take over a webhook endpoint at that address which was made by hand.")
def setup(url: str, dry_run: bool, adopt: bool) -> None:
    """Make the products, prices, billing portal and webhook endpoint that the catalog needs in Stripe.

    Safe to run again. It changes nothing that it did not make.
    """

    async def run(runtime: Runtime) -> None:
        mode = "live" if runtime.settings.livemode else "test"
        if mode == "live" and not url.startswith("https://"):
            raise ConfigError("In live mode, Stripe sends webhooks only to an https:// address: change --url.")
        for finding in check_prices(runtime.catalog):  # a price cannot be deleted
            if finding.level == "fail":
                raise ConfigError(f"{finding.message} {finding.fix}")
            click.echo(f"Warning: {finding.message} {finding.fix}", err=True)
        steps = await steps_left(runtime, url, _show_secret, adopt=adopt)
        if not steps:
            click.echo(f"Stripe ({mode} mode) matches the catalog. Nothing to do.")
            return
        click.echo(f"To do in Stripe ({mode} mode):")
        for step in steps:
            click.echo(f"  {'-' if step.run else '!'} {printable(step.says)}.")
        if dry_run:
            click.echo("\nNothing was changed, because of --dry-run.")
            return
        for says, do in steps:
            try:
                if do:
                    async with operator(runtime.pool).does("setup", detail=says):
                        await do()
            except StripeFailed as error:
                raise ConfigError(
                    f"{printable(says)}: {error.detail}\nSee `creditd doctor`, and run it again."
                ) from None
        if not all(step.run for step in steps):
            raise ConfigError("What is marked ! is left to you.")
        click.echo("\nDone.")

    with_runtime(run, only_looking=dry_run)


def _show_secret(secret: str | None) -> None:
    if secret:
        click.echo(f"\nPut this in your settings. It is not shown again.\n\nSTRIPE_WEBHOOK_SECRET={secret}")
    else:
        click.echo("\nStripe no longer tells the endpoint's secret. If you lack it, reveal it in the Dashboard.")


COMMANDS: list[click.Command] = [init, setup]
