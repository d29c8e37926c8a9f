"""The free allowance. It is posted at an account's first use in each period, so idle accounts cost nothing."""

from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from datetime import UTC, datetime, time, timedelta

from shared.catalog.model import Allowance
from shared.core.credits import ONE
from shared.ledger.account_ledger import AccountLedger
from shared.ledger.model import Account, Cause
from shared.postgres.database import Reader

ALLOWANCE = "allowance"  # the `reference_type` of allowance entries

Subscribed = Callable[[Reader, Collection[str]], Awaitable[set[str]]]  # returns the accounts with a live subscription


class Allowances:
    def __init__(self, terms: Allowance, subscribed: Subscribed) -> None:
        self._terms = terms
        self._subscribed = subscribed

    def is_unclaimed(self, account: Account, now: datetime) -> bool:
        """Whether the account is still due this period's allowance, assuming that it has no subscription."""
        if account.closed_at or (account.allowance_until and now < account.allowance_until):
            return False
        return self._terms.organisations or account.id.startswith("user:")

    async def have_no_plan(self, reader: Reader, accounts: Sequence[str]) -> list[bool]:
        subscribed = await self._subscribed(reader, set(accounts))
        return [account not in subscribed for account in accounts]

    async def look_up(self, reader: Reader, books: Iterable[AccountLedger]) -> None:
        """Set `allowance_due`. Each account's row records its last period, so no account gets an allowance twice."""
        if unclaimed := {book.account.id: book for book in books if self.is_unclaimed(book.account, book.now)}:
            for account in unclaimed.keys() - await self._subscribed(reader, unclaimed):
                unclaimed[account].allowance_due = self._terms.credits * ONE

    def post(self, book: AccountLedger) -> None:
        if book.allowance_due:
            period, end = self._period(book.now)
            cause = Cause(f"Free credits for {period}", ALLOWANCE, period)
            _, grant = book.grant("bonus", book.allowance_due, cause, expires_at=end)
            grant.is_warned, book.account.allowance_until, book.allowance_due = True, end, 0

    def _period(self, now: datetime) -> tuple[str, datetime]:
        """The current period's name and end, by the UTC calendar."""
        today = now.astimezone(UTC).date()
        if self._terms.every == "day":
            return today.isoformat(), datetime.combine(today + timedelta(days=1), time(), UTC)
        next_month = (today.replace(day=28) + timedelta(days=4)).replace(day=1)
        return f"{today:%Y-%m}", datetime.combine(next_month, time(), UTC)
