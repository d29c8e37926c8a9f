"""The option `--since`."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

import click

from shared.core.clock import format_time, from_unix

_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}


def since_option(default: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    forms = "An age (6h, 2d), an ISO date or time (UTC unless it says), or Unix seconds."
    return click.option("--since", metavar="WHEN", callback=_parse_when, help=f"{forms} Default: {default}.")


def _parse_when(_context: click.Context, _option: click.Parameter, text: str | None) -> datetime | None:
    if text is None:
        return None
    try:
        if ago := re.fullmatch(r"([0-9]+) ?([smhdw])", text):
            moment = datetime.now(UTC) - timedelta(**{_UNITS[ago[2]]: int(ago[1])})
        elif re.fullmatch(r"[0-9]{9,11}|0", text):
            moment = from_unix(int(text))
        else:
            moment = datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        raise click.BadParameter("give an age such as 6h or 2d, an ISO date or time, or Unix seconds") from None
    moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    if moment > datetime.now(UTC):
        raise click.BadParameter(f"{format_time(moment)} is in the future")
    return max(moment, from_unix(0))
