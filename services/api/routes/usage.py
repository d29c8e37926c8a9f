"""The usage report."""

from datetime import date

from msgspec import Struct, field

from services.api.auth import Access
from services.api.error_codes import LIST
from services.api.routing import AccountQuery, Call, Day, Routes
from shared.core.clock import require_order
from shared.core.credits import format_credits
from shared.usage.store import Grouping, usage_of
from shared.views import Credits

routes = Routes("Balance and history")

_DEFAULT_DAYS = 30


class UsageQuery(AccountQuery, kw_only=True):
    from_: Day | None = field(default=None, name="from")
    to: Day | None = None
    group_by: Grouping = "day"


class UsageRow(Struct):
    """`key` is null for spends with no feature or member, and `(other)` for those past the limits on labels."""

    key: str | None
    amount: Credits
    count: int


class UsageReport(Struct):
    total: Credits
    rows: list[UsageRow]


@routes.add("GET", "/api/v1/credits/usage", Access.USER, errors=LIST)
async def usage(call: Call, query: UsageQuery) -> UsageReport:
    """Sum what was spent, by default in the last 30 days. What was owed is included, and what was undone is not."""
    require_order(query.from_, query.to)
    account, last = await call.account(query), query.to or call.runtime.clock.now().date()
    first = query.from_ or date.fromordinal(max(1, last.toordinal() - _DEFAULT_DAYS + 1))
    async with call.api.pages.slot(account):
        found = await usage_of(call.runtime.pool, account, first, last, query.group_by)
    rows = [UsageRow(row.key, format_credits(row.amount), row.count) for row in found]
    return UsageReport(format_credits(sum(row.amount for row in found)), rows)
