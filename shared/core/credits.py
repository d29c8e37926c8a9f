"""Credits are exact: whole millionths inside creditd, decimals of at most 6 places outside."""

import re
from decimal import Decimal

from shared.core.errors import Invalid

ONE = 1_000_000
MAX_CREDITS = 1_000_000_000  # in one operation
MAX_BALANCE = 1000 * MAX_CREDITS * ONE  # limits manual grants, so that purchases still fit in a bigint

_PLAIN = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,6})?")
_ANY_SPELLING = re.compile(r"[-+]?([0-9]{1,100}(\.[0-9]{0,100})?|\.[0-9]{1,100})([eE][-+]?[0-9]{1,3})?")


def read_decimal(value: object, *, places: int) -> Decimal | None:
    """Parse a number in any notation (0.00015000, 5e-05, 1E+2). None if invalid or it has over `places` decimals."""
    if not (isinstance(value, str | int | Decimal) and _ANY_SPELLING.fullmatch(text := str(value))):
        return None
    number = Decimal(text)
    return number if 10**places % number.as_integer_ratio()[1] == 0 else None


def parse_credits(
    value: str | int | Decimal, *, name: str = "amount", signed: bool = False, zero: bool = False, plain: bool = False
) -> int:
    """Millionths from a decimal. It is negative only if `signed`, 0 only if `zero`, and has no exponent if `plain`."""
    if type(value) is str and len(value) < 10 and value.isascii() and value.isdigit():
        value = int(value)
    if type(value) is int and 0 < value <= MAX_CREDITS:  # fast path for the usual case
        return value * ONE
    number = read_decimal(value, places=6)
    if number is None and _ANY_SPELLING.fullmatch(str(value)):
        raise Invalid("invalid_amount", f"{name} has more than 6 decimal places")
    if number is None or (plain and not _PLAIN.fullmatch(str(value))):
        raise Invalid("invalid_amount", f'{name} must be a {"plain " * plain}decimal such as "25" or "0.5"')
    whole, parts = number.as_integer_ratio()
    if (whole == 0 and not zero) or (whole < 0 and not signed):
        rule = "not be zero" if signed else "not be negative" if zero else "be more than zero"
        raise Invalid("invalid_amount", f"{name} must {rule}")
    if abs(whole) > MAX_CREDITS * parts:
        raise Invalid("invalid_amount", f"{name} must be at most {MAX_CREDITS}")
    return whole * ONE // parts


def format_credits(millionths: int) -> str:
    """A decimal with no exponent and no trailing zeros."""
    if not millionths % ONE:
        return str(millionths // ONE)
    whole, rest = divmod(abs(millionths), ONE)
    text = f"{whole}.{rest:06}".rstrip("0")
    return f"-{text}" if millionths < 0 else text
