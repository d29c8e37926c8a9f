"""What an operator has typed or followed, as typed values. An empty text is no value."""

import re
from datetime import date
from typing import NamedTuple, TypeVar
from uuid import UUID

from shared.core.clock import require_order
from shared.core.credits import parse_credits
from shared.core.errors import Invalid, NotFound
from shared.identity.accounts import is_account

T = TypeVar("T")

PAGE_SIZE = 50
MAX_PAGES = 2000

_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?")


class Page(NamedTuple):
    """Read `limit` rows: the one more than is shown tells whether there is a next page."""

    number: int
    size: int = PAGE_SIZE

    @property
    def limit(self) -> int:
        return self.size + 1

    @property
    def offset(self) -> int:
        return (self.number - 1) * self.size


def read_page(text: str) -> Page:
    if not 1 <= (number := read_number(text or "1", "page") or 0) <= MAX_PAGES:
        raise Invalid("invalid_parameter", f"A list has at most {MAX_PAGES:,} pages. Search to narrow it down.")
    return Page(number)


def read_number(text: str, name: str) -> int | None:
    if text and not re.fullmatch("[0-9]{1,18}", text):
        raise Invalid("invalid_parameter", f"`{name}` must be a whole number.")
    return int(text) if text else None


def read_id(text: str, name: str) -> UUID:
    try:
        return UUID(text)
    except ValueError:
        raise Invalid("invalid_parameter", f"`{name}` must be an id.") from None


def read_stripe_id(text: str) -> str:
    if not re.fullmatch("[A-Za-z0-9_-]{1,255}", text):
        raise Invalid("invalid_parameter", "That is not an id of Stripe's.")
    return text


def read_account(text: str) -> str:
    if not is_account(text):
        raise NotFound("account_not_found", "An account's id is user:<id> or org:<id>.")
    return text


def read_choice(text: str, choices: tuple[T, ...]) -> T | None:
    return next((choice for choice in choices if choice == text), None)


def read_amount(text: str) -> int:
    """As the console prints it, too: +1,000.5."""
    if "," in (text := text.strip()) and not _GROUPED.fullmatch(text):
        raise Invalid("invalid_amount", "A comma may only group thousands, as in 1,000. For a fraction, write 1.5.")
    return parse_credits(text.replace(",", "").removeprefix("+"), signed=True, plain=True)


def read_day(text: str, name: str, code: str = "invalid_parameter") -> date | None:
    try:
        return date.fromisoformat(text) if text else None
    except ValueError:
        raise Invalid(code, f"{name} must be a date such as 2030-01-31.") from None


def read_span(first_text: str, last_text: str) -> tuple[date | None, date | None]:
    first, last = read_day(first_text, "From"), read_day(last_text, "To")
    require_order(first, last)
    return first, last
