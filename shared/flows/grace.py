"""A day more for credits that expire around a loss of writes.

The app sends its lost spends again. Those that free credits once paid for must not now take paid ones.
"""

from collections.abc import AsyncIterator, Sequence
from datetime import datetime, timedelta
from uuid import UUID

from shared.ledger.locks import sweep_around_stalls
from shared.ledger.model import Cause, new_id
from shared.postgres.isolation import limited
from shared.postgres.pool import Pool
from shared.runtime import Runtime

GRACE = timedelta(days=1)

_SCANNED_AT_ONCE = 5000
_LOCKED_AT_ONCE = 100

# No index has expired grants, so the table is read a page at a time.
_PAGE = """
SELECT id, account, CASE WHEN expires_at > $3 AND expires_at < $4 AND remaining + lapsed > 0
    THEN (SELECT closed_at IS NULL FROM accounts WHERE id = account) END
FROM grants WHERE id > $1 AND id < $2 ORDER BY id LIMIT $5
"""


async def due_for_grace(pool: Pool, since: datetime, recovered_at: datetime) -> AsyncIterator[list[tuple[str, UUID]]]:
    """Open accounts' grants that have credits left, or had when they expired: each with its account, in batches.

    Grants that were made after the recovery are left out, so that a second run gives no more than the first.
    """
    after, before = UUID(int=0), new_id(recovered_at + timedelta(milliseconds=1))
    while rows := await pool.fetch(_PAGE, after, before, since, recovered_at + GRACE, _SCANNED_AT_ONCE):
        after, wanted = rows[-1][0], [(account, grant) for grant, account, is_wanted in rows if is_wanted]
        for start in range(0, len(wanted), _LOCKED_AT_ONCE):
            yield wanted[start : start + _LOCKED_AT_ONCE]


async def prolong_grants(runtime: Runtime, grants: Sequence[tuple[str, UUID]], until: datetime) -> bool:
    """False if a locked account was left out."""
    left = set(grants)

    async def prolong(some: Sequence[tuple[str, UUID]], alone: bool = False) -> None:
        async with limited(runtime.pool, alone=alone) as connection:
            books = await runtime.ledger.lock(connection, {account for account, _ in some})
            await books.load_grants(grant for _, grant in some)
            for account, key in some:
                book, grant = books[account], books[account].grants[key]
                if grant.expires_at and grant.expires_at < until and not book.account.has_forfeited(grant):
                    book.prolong(grant, until, Cause("Expiry put off after an outage", "grant", str(key)))
            changed = await books.save()
        runtime.announcer.announce(changed)
        left.difference_update(some)

    await sweep_around_stalls(runtime.pool, prolong, [(each[0], each) for each in grants])
    return not left
