"""Pages of an account's lists. A page past the end is answered from counts, without taking a slot to read it."""

from uuid import UUID

from shared.core.paging import Pages
from shared.gateway.facts import MAX_EXPIRIES
from shared.ledger.model import Account, Entry, EntryType, Grant
from shared.ledger.reads import Search, count_entries, list_entries, list_open_grants
from shared.payments.model import Payment
from shared.payments.store import count_payments, list_payments
from shared.postgres.pool import Pool


async def history_page(
    pool: Pool,
    pages: Pages,
    account: Account,
    kind: EntryType | None,
    before: UUID | None,
    search: Search | None,
    *,
    limit: int,
    offset: int,
) -> tuple[list[Entry], int]:
    """The entries, and how many there are on all pages."""
    total = account.entry_counts.get(kind, 0) if kind else sum(account.entry_counts.values())
    if offset >= total and not (search and total):
        return [], total
    # A search by dates alone may scan every entry, so it is treated like a page at a deep offset.
    async with pages.slot(account.id, total if search and not search.reference_id else offset):
        found = await list_entries(
            pool, account.id, kind=kind, before=before, search=search, limit=limit, offset=offset
        )
        return found, await count_entries(pool, account.id, kind, search) if search else total


async def grants_page(pool: Pool, pages: Pages, account: Account, *, limit: int, offset: int) -> list[Grant]:
    if offset >= sum(account.entry_counts.values()) * (MAX_EXPIRIES + 1):  # no entry brings more grants than that
        return []
    async with pages.slot(account.id, offset):
        return await list_open_grants(pool, account.id, limit=limit, offset=offset)


async def payments_page(
    pool: Pool, pages: Pages, account: str, *, limit: int, offset: int
) -> tuple[list[Payment], int]:
    """The payments, and how many there are on all pages."""
    async with pages.slot(account):
        total = await count_payments(pool, account)
    if offset >= total:
        return [], total
    async with pages.slot(account, offset):
        return await list_payments(pool, account, limit=limit, offset=offset), total
