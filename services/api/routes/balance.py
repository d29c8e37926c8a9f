"""Balance and history, from the materialized tables."""

from datetime import UTC, datetime, time
from uuid import UUID

from msgspec import Struct, field

from services.api.auth import Access
from services.api.error_codes import LIST
from services.api.routing import AccountQuery, Call, Day, PageQuery, Routes, Text
from shared.core.clock import format_time, require_order
from shared.core.credits import format_credits
from shared.flows.lists import grants_page, history_page
from shared.ledger.model import EntryType
from shared.ledger.reads import Search
from shared.views import Balance, Credits, Entry, Number, Time, as_number

routes = Routes("Balance and history")


class HistoryQuery(PageQuery, kw_only=True):
    type: EntryType | None = None
    before: UUID | None = None
    from_: Day | None = field(default=None, name="from")
    to: Day | None = None
    reference_id: Text | None = None

    @property
    def search(self) -> Search | None:
        if (self.from_, self.to, self.reference_id) == (None, None, None):
            return None
        require_order(self.from_, self.to)
        since = datetime.combine(self.from_, time.min, UTC) if self.from_ else None
        return Search(since, datetime.combine(self.to, time.max, UTC) if self.to else None, self.reference_id)


class Available(Struct):
    balance: Number


class History(Struct):
    transactions: list[Entry]
    total: int
    page: int
    limit: int
    has_more: bool


class Grant(Struct):
    """`reference_id` is the Checkout Session or invoice. `id` is that of the entry that brought it, though a purchase
    with several expiries has a grant for each, and only one of those can have that id.
    """

    id: UUID
    type: EntryType
    amount: Credits
    remaining: Credits
    expires_at: Time | None
    reference_id: str | None


class Grants(Struct):
    """What remains of all the grants, plus `credit_held`, is the balance."""

    grants: list[Grant]
    credit_held: Credits
    page: int
    limit: int
    has_more: bool


@routes.add("GET", "/api/v1/credits/balance", Access.USER)
async def balance(call: Call, query: AccountQuery) -> Balance:
    """Read the balance."""
    account = await call.runtime.ledger.account_with_allowance(await call.account(query))
    return Balance.of(account, call.caller.acting_for(query.user_id))


@routes.add("GET", "/api/account/balances", Access.USER, name="account_balance")
@routes.add("GET", "/api/payments/balances", Access.USER)
async def available(call: Call, query: AccountQuery) -> Available:
    """Read the available credits as a JSON number."""
    account = await call.runtime.ledger.account_with_allowance(await call.account(query))
    return Available(as_number(account.available))


@routes.add("GET", "/api/v1/credits/history", Access.USER, errors=LIST)
async def history(call: Call, query: HistoryQuery) -> History:
    """List entries, newest first. To go far back, pass the last entry's id as `before` rather than a page."""
    account = await call.runtime.ledger.account_with_allowance(await call.account(query))
    entries, total = await history_page(
        call.runtime.pool,
        call.api.pages,
        account,
        query.type,
        query.before,
        query.search,
        limit=query.limit + 1,
        offset=query.offset,
    )
    shown = [Entry.of(entry) for entry in entries[: query.limit]]
    return History(shown, total, query.page, query.limit, len(entries) > query.limit)


@routes.add("GET", "/api/v1/credits/grants", Access.USER, errors=LIST)
async def grants(call: Call, query: PageQuery) -> Grants:
    """List what the balance consists of, in the order in which it will be spent."""
    account = await call.runtime.ledger.account_with_allowance(await call.account(query))
    found = await grants_page(call.runtime.pool, call.api.pages, account, limit=query.limit + 1, offset=query.offset)
    shown = [
        Grant(
            grant.id,
            grant.kind,
            format_credits(grant.amount),
            format_credits(grant.remaining),
            format_time(grant.expires_at) if grant.expires_at else None,
            grant.source,
        )
        for grant in found[: query.limit]
    ]
    return Grants(shown, format_credits(account.held), query.page, query.limit, len(found) > query.limit)
