"""`creditd report`: money by day."""

from datetime import date, datetime

import click
from msgspec.structs import astuple

from services.cli.invocation import json_option, print_json, print_table, settings, with_database
from shared.core.currencies import major_units
from shared.postgres.pool import Pool
from shared.reports.report import MoneyReport, ReportDay, money_report

_WITHIN_S = 600


def _parse_day(_context: click.Context, _option: click.Parameter, text: str | None) -> date | None:
    try:
        return None if text is None else date.fromisoformat(text)
    except ValueError:
        raise click.BadParameter("give a UTC date, as in 2027-01-31") from None


@click.command()
@click.option("--from", "first", metavar="DATE", callback=_parse_day, help="Default: 29 days before the last.")
@click.option("--to", "last", metavar="DATE", callback=_parse_day, help="Inclusive. Default: today.")
@json_option
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
def report(first: date | None, last: date | None, as_json: bool, as_csv: bool) -> None:
    """Show what was sold, refunded and earned on each UTC day, and what is still owed as credits.

    Amounts are before tax. JSON and CSV have them in cents.
    """
    if as_json and as_csv:
        raise click.UsageError("Give --json or --csv, not both.")
    with settings(log_level="warning") as read:
        read.database_url()
        catalog = read.catalog()

    async def work_out(pool: Pool) -> MoneyReport:
        now: datetime = await pool.fetchval("SELECT now()")
        return await money_report(pool, catalog.currency, now, first, last, within_s=_WITHIN_S)

    found = with_database(work_out)
    if as_json:
        print_json(found)
    elif as_csv:
        click.echo(found.as_csv(), nl=False)
    else:
        _print_days(found)
    if found.other_currencies:
        click.echo(f"Payments in {', '.join(found.other_currencies).upper()} are left out.", err=True)


def _print_days(found: MoneyReport) -> None:
    def row(label: object, day: ReportDay) -> tuple[object, ...]:
        return label, *(
            None if cents is None else f"{major_units(cents, found.currency):,}" for cents in astuple(day)[1:]
        )

    headings = found.currency.upper(), "SOLD", "REFUNDED", "EARNED", "LIABILITY"
    print_table(headings, *(row(day.date, day) for day in found.days), row("Total", found.total), numbers=4)
