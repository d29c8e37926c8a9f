"""Commands that look after an installation: `migrate`, `keys`, `log`, `audit`, `doctor` and `claim-redis`."""

from contextlib import nullcontext
from typing import get_args

import click

from services.api.routes.keys import Key
from services.api.routes.operator_log import LogLine
from services.cli import invocation
from services.cli.doctor import examine
from services.cli.invocation import json_option, limit_option, print_json, print_table, with_database
from shared import migrations
from shared.admin import actions
from shared.admin import audit as audits
from shared.admin.log import list_lines
from shared.core.errors import ConfigError
from shared.core.text import storable
from shared.identity import keys as api_keys
from shared.inbox.queue import Queue
from shared.postgres.pool import Pool
from shared.redis.client import REDIS_ERRORS, open_redis
from shared.redis.owner import installation_id, take_over_redis


@click.command()
def migrate() -> None:
    """Apply pending migrations. Safe to run twice, or concurrently."""

    async def apply(pool: Pool) -> list[str]:
        if applied := await migrations.migrate(pool):
            await invocation.operator(pool).did("migrate", detail=f"to {applied[-1]}")
        return applied

    applied = with_database(apply, any_schema=True)
    click.echo(f"Applied {', '.join(applied)}." if applied else "The schema is up to date.")


@click.group()
def keys() -> None:
    """Create, list and revoke API keys."""


@keys.command("create")
@click.option("--role", type=click.Choice(get_args(api_keys.Role)), required=True)
@click.option("--user", help="The user that a `user` key acts as.")
@click.option("--name", help="A label of your own.")
def create_key(role: api_keys.Role, user: str | None, name: str | None) -> None:
    """Print a new key. It cannot be shown again."""
    with invocation.settings() as read:
        read.database_url()
        prefix = read.key_prefix()
    _, secret = with_database(lambda pool: actions.create_key(invocation.operator(pool), prefix, role, user, name))
    click.echo(secret)


@keys.command("list")
@json_option
def list_keys(as_json: bool) -> None:
    """List keys, without their secrets."""
    found = [Key.of(key) for key in with_database(api_keys.list_keys)]
    if as_json:
        print_json(found)
    else:
        rows = ((k.id, f"{k.hint}…", k.role, k.user_id, k.name, k.created_at, k.revoked_at) for k in found)
        print_table(("ID", "KEY", "ROLE", "USER", "NAME", "CREATED", "REVOKED"), *rows)


@keys.command("revoke")
@click.argument("key")
def revoke_key(key: str) -> None:
    """Revoke a key, given its id or the key itself."""
    with invocation.settings() as read:
        redis_url = read.redis_url() if invocation.environment().get("REDIS_URL") else None

    async def revoke(pool: Pool) -> int:
        if key.isdecimal() and len(key) < 19:
            key_id = int(key)
        elif found := (await api_keys.find_keys(pool, [key]))[0]:
            key_id = found.id
        else:
            raise click.ClickException("That is neither a key in use nor a key's id. See `creditd keys list`.")
        async with open_redis(redis_url) if redis_url else nullcontext() as redis:
            await actions.revoke_key(invocation.operator(pool), key_id, redis)
        return key_id

    click.echo(f"Key {with_database(revoke)} is revoked.")


@click.command("log")
@click.option("--account", help="Only this one's, as in user:42.")
@limit_option
@json_option
def show_log(account: str | None, limit: int, as_json: bool) -> None:
    """List what operators did by console, API or command, newest first."""
    account = account and storable(account)
    lines = invocation.first_of(limit, lambda pool, most: list_lines(pool, limit=most, account=account))
    found = [LogLine.of(line) for line in lines]
    if as_json:
        print_json(found)
    else:
        rows = (
            (n.at, n.operator, n.via, n.action + " (unfinished)" * (not n.finished), n.account, n.detail) for n in found
        )
        print_table(("WHEN", "WHO", "VIA", "ACTION", "ACCOUNT", "DETAIL"), *rows)


@click.command()
@json_option
def audit(as_json: bool) -> None:
    """Recompute every balance from the ledger, and the ledger from what was paid. Exits 1 on any difference."""
    report = with_database(audits.audit)
    if as_json:
        print_json(report)
    else:
        if report.differences:
            rows = ((d.account, d.check, d.stored, d.recomputed) for d in report.differences)
            print_table(("ACCOUNT", "CHECK", "STORED", "RECOMPUTED"), *rows)
        click.echo(f"Accounts: {report.accounts}. Entries: {report.entries}. Differences: {len(report.differences)}.")
    raise SystemExit(0 if report.ok else 1)


@click.command()
@json_option
def doctor(as_json: bool) -> None:
    """Check the set-up against Postgres, Redis and Stripe. Exits 1 on any failure."""
    with invocation.settings(log_level="error") as read:
        core = read.core()
    findings = invocation.run(examine(core, invocation.environment()))
    if as_json:
        print_json(findings)
    else:
        for finding in findings:
            colour = {"ok": "green", "warn": "yellow", "fail": "red"}[finding.level]
            click.echo(f"{click.style(finding.level.ljust(4), fg=colour)}  {finding.message}")
            if finding.fix:
                click.echo(f"      Fix: {finding.fix}")
    raise SystemExit(1 if any(finding.level == "fail" for finding in findings) else 0)


@click.command("claim-redis")
def claim_redis() -> None:
    """Hand the Redis database over to this installation, with the events queued in it.

    The workers and the API of the installation that had it stop.
    """
    with invocation.settings() as read:
        read.database_url()
        redis_url = read.redis_url()

    async def claim(pool: Pool) -> int:
        installation = await installation_id(pool)
        try:
            async with open_redis(redis_url) as redis, invocation.operator(pool).does("claim_redis"):
                await take_over_redis(redis, installation)
                return (await Queue(redis).backlog()).events
        except REDIS_ERRORS as error:
            raise ConfigError(f"Redis cannot be written to: {error} Check REDIS_URL.") from None

    click.echo(f"The Redis database is now this installation's. Events queued in it: {with_database(claim)}.")


COMMANDS: list[click.Command] = [migrate, keys, show_log, audit, doctor, claim_redis]
