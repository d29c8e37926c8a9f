"""The ledger as CSV, read page by page so that an export of any size takes little memory."""

import csv
import io
import json
import unicodedata
from collections.abc import AsyncIterator, Iterable, Sequence
from datetime import UTC, date, datetime, time

from asyncpg import Record

from shared.core.clock import format_time
from shared.core.credits import format_credits
from shared.core.deadline import within
from shared.core.fair_share import FairShare
from shared.ledger.model import Entry, first_id_at
from shared.ledger.reads import LISTED_COLUMNS
from shared.ledger.store import entry_from
from shared.postgres.pool import Pool

_PAGE = 1000
_EARLIEST, _LATEST = date(1970, 1, 1), date(9999, 1, 1)
_HEADINGS = [name for name in Entry.__struct_fields__ if name not in ("debt", "portions", "undoes_all")]

# The page's last entry is returned even if it is outside the dates, because the next page starts after it.
_PAGE_AFTER = f"""
WITH page AS (SELECT {LISTED_COLUMNS} FROM entries WHERE {{where}} ORDER BY account, id LIMIT $3)
SELECT * FROM page WHERE created_at BETWEEN $4 AND $5
    OR (account, id) = (SELECT account, id FROM page ORDER BY account DESC, id DESC LIMIT 1)
ORDER BY account, id
"""


async def ledger_csv(
    pool: Pool, account: str | None, share: FairShare | None = None, first: date | None = None, last: date | None = None
) -> AsyncIterator[str]:
    """Export one account or all, ordered by account, oldest first. The deadline applies to each page, not the export.

    The dates are UTC and inclusive. Entries outside them are skipped a page at a time, so that no query runs long.
    """
    yield _lines([_HEADINGS])
    since, until = datetime.combine(first or _EARLIEST, time.min, UTC), datetime.combine(last or _LATEST, time.max, UTC)
    start = first_id_at(since)
    after = (account or "", start)
    query = _PAGE_AFTER.format(where="account = $1 AND id > $2" if account else "(account, id) > ($1, $2)")
    reads = share or FairShare(1)

    async def next_page() -> list[Record]:
        async with reads.slot("export"):
            return await pool.fetch(query, *after, _PAGE, since, until)

    while rows := await within(next_page()):
        yield _lines(_cells(entry_from(row)) for row in rows if since <= row["created_at"] <= until)
        after = (rows[-1]["account"], max(start, rows[-1]["id"]))


def _cells(entry: Entry) -> Sequence[object]:
    return (
        entry.account,
        entry.id,
        entry.type,
        *map(format_credits, (entry.amount, entry.balance_after, entry.deficit_after)),
        *map(inert, (entry.description, entry.reference_type, entry.reference_id, entry.event_id)),
        entry.key_id,
        format_time(entry.created_at),
        *map(inert, (entry.feature, entry.member_id, json.dumps(entry.units) if entry.units else None)),
        format_credits(entry.owed or 0),
        entry.undoes,
    )


def inert(text: str | None) -> str:
    """Escape text that a spreadsheet could run as a formula, even after trimming or normalising full-width signs."""
    if not text:
        return ""
    first = unicodedata.normalize("NFKC", text[0])[0]
    return f"'{text}" if first in "=+-@" or first.isspace() or not first.isprintable() else text


def _lines(rows: Iterable[Sequence[object]]) -> str:
    csv.writer(text := io.StringIO(), quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue()
