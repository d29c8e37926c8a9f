"""Credits are exact: whole millionths inside creditd, decimals of at most 6 places outside."""

import re
from decimal import Decimal

from shared.errors import Invalid

ONE = 1_000_000
MAX_CREDITS = 1_000_000_000  # in one operation
MAX_BALANCE = 1000 * MAX_CREDITS * ONE  # for credits given by hand; leaves a bigint room for purchases

_DECIMAL = re.compile(r"(-?)([0-9]{1,30})(?:\.([0-9]+))?")


def parse_credits(value: str | int | Decimal, *, name: str = "amount", signed: bool = False) -> int:
    """Millionths from a plain decimal that is not zero, and is negative only if `signed`."""
    match = _DECIMAL.fullmatch(str(value))
    if match is None:
        raise Invalid("invalid_amount", f'{name} must be a plain decimal such as "25" or "0.5"')
    sign, whole, places = match.groups("")
    if len(places) > 6:
        raise Invalid("invalid_amount", f"{name} has more than 6 decimal places")
    size = int(whole + places.ljust(6, "0"))
    if size == 0 or (sign and not signed):
        raise Invalid("invalid_amount", f"{name} must {'not be zero' if signed else 'be more than zero'}")
    if size > MAX_CREDITS * ONE:
        raise Invalid("invalid_amount", f"{name} must be at most {MAX_CREDITS}")
    return -size if sign else size


def format_credits(millionths: int) -> str:
    """A decimal with no exponent and no trailing zeros."""
    whole, rest = divmod(abs(millionths), ONE)
    text = f"{whole}.{rest:06}".rstrip("0") if rest else str(whole)
    return f"-{text}" if millionths < 0 else text
