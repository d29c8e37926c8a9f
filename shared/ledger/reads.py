"""Reading the ledger. Ordinary reads cost the same however long an account's history is."""

from collections.abc import Collection, Sequence
from datetime import datetime
from uuid import UUID

from msgspec import Struct

from shared.core.errors import NotFound
from shared.ledger.model import Account, Entry, EntryType, Grant, Hold, first_id_at
from shared.ledger.store import (
    ACCOUNT_COLUMNS,
    ENTRY_COLUMNS,
    HOLD_COLUMNS,
    account_from,
    entry_from,
    hold_from,
    open_grants_of,
)
from shared.postgres.database import Reader, any_of
from shared.postgres.pool import Pool

LISTED_COLUMNS = ENTRY_COLUMNS.replace("portions", "NULL AS portions")  # portions can be long; only an undo needs them


class Search(Struct, frozen=True):
    """Filters for a history. Counts are stored only by entry type, so these cost more the further back they go."""

    since: datetime | None = None
    until: datetime | None = None  # the last moment that is included
    reference_id: str | None = None


async def find_accounts(pool: Pool, ids: Sequence[str]) -> list[Account]:
    """An account exists from its first use, so one without a row is simply empty."""
    rows = await pool.fetch(f"SELECT {ACCOUNT_COLUMNS} FROM accounts WHERE id = {any_of('$1')}", list(set(ids)))
    found = {row[0]: account_from(row) for row in rows}
    return [found.get(account) or Account(account) for account in ids]


async def due_accounts(pool: Pool, now: datetime, limit: int) -> list[str]:
    """Accounts with an expiry due. Locked ones are skipped: the lock's holder or a later sweep will update them."""
    rows = await pool.fetch(
        "SELECT id FROM accounts WHERE due_at <= $1 ORDER BY due_at LIMIT $2 FOR NO KEY UPDATE SKIP LOCKED", now, limit
    )
    return [row[0] for row in rows]


async def find_entries(reader: Reader, keys: Collection[tuple[str, UUID | None]]) -> list[Entry]:
    """Find entries by (account, id). Missing ones are left out."""
    query = f"""SELECT found.* FROM unnest($1::text[], $2::uuid[]) AS wanted (account, id), LATERAL (
                    SELECT {ENTRY_COLUMNS} FROM entries WHERE account = wanted.account AND id = wanted.id LIMIT 1
                ) AS found"""
    return [entry_from(row) for row in await reader.fetch(query, *zip(*keys, strict=True))] if keys else []


async def find_spend(reader: Reader, account: str, entry_id: UUID) -> Entry:
    for entry in await find_entries(reader, [(account, entry_id)]):
        if entry.type == "consumption" and entry.undoes is None:
            return entry
    raise NotFound("spend_not_found", f"This account has no spend {entry_id}.")


async def list_entries(
    pool: Pool,
    account: str,
    *,
    limit: int,
    offset: int = 0,
    kind: EntryType | None = None,
    before: UUID | None = None,
    search: Search | None = None,
) -> list[Entry]:
    """Newest first."""
    condition, arguments = _matching(account, kind, before, search or Search())
    page = f"LIMIT ${len(arguments) + 1} OFFSET ${len(arguments) + 2}"
    query = f"SELECT {LISTED_COLUMNS} FROM entries WHERE {condition} ORDER BY id DESC {page}"
    return [entry_from(row) for row in await pool.fetch(query, *arguments, limit, offset)]


async def count_entries(pool: Pool, account: str, kind: EntryType | None, search: Search) -> int:
    condition, arguments = _matching(account, kind, None, search)
    count: int = await pool.fetchval(f"SELECT count(*) FROM entries WHERE {condition}", *arguments)
    return count


def _matching(account: str, kind: EntryType | None, before: UUID | None, search: Search) -> tuple[str, list[object]]:
    """Build a WHERE clause from only the given filters, so that each combination gets its own query plan."""
    parts: dict[str, object] = {
        "account = $n": account,
        "id < $n": before,
        "type = $n": kind,
        "id >= $n": search.since and first_id_at(search.since),
        "created_at >= $n": search.since,
        "created_at <= $n": search.until,
        "reference_id = $n AND hashtextextended(reference_id, 0) = hashtextextended($n, 0)": search.reference_id,
    }
    asked = {part: value for part, value in parts.items() if value is not None}
    return " AND ".join(part.replace("$n", f"${n}") for n, part in enumerate(asked, start=1)), list(asked.values())


async def find_holds(pool: Pool, ids: Sequence[UUID]) -> list[Hold | NotFound]:
    """Holds as they are stored. One that says `active` may have timed out since."""
    rows = await pool.fetch(f"SELECT {HOLD_COLUMNS} FROM holds WHERE id = {any_of('$1', 'uuid')}", ids)
    found = {row[0]: hold_from(row) for row in rows}
    return [found.get(key) or no_such_hold(key) for key in ids]


def no_such_hold(hold_id: UUID) -> NotFound:
    return NotFound("hold_not_found", f"There is no hold {hold_id}.")


async def list_active_holds(pool: Pool, account: str, *, limit: int, offset: int = 0) -> list[Hold]:
    """The soonest to time out first."""
    rows = await pool.fetch(
        f"""SELECT {HOLD_COLUMNS} FROM holds WHERE account = $1 AND status = 'active'
            ORDER BY expires_at, id LIMIT $2 OFFSET $3""",
        account,
        limit,
        offset,
    )
    return [hold_from(row) for row in rows]


async def list_open_grants(pool: Pool, account: str, *, limit: int, offset: int = 0) -> list[Grant]:
    """In the order in which they will be spent."""
    rows = await pool.fetch(f"{open_grants_of('$1')} LIMIT $2 OFFSET $3", account, limit, offset)
    return [Grant(*row) for row in rows]
