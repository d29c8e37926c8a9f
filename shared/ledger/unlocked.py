"""Books with no lock and no transaction: one statement reads them, and one writes them if nobody else has meanwhile.

Whoever changes anything of an account's also writes its row, and so changes that row's `xmin`. An unchanged `xmin`
therefore vouches for all that was read after it. The rules are the same `Book`'s, and the writes the same statements.
"""

from collections.abc import Collection, Iterable
from typing import Self
from uuid import UUID

from msgspec import Struct

from shared.core.clock import Clock
from shared.ledger.model import Grant, Hold
from shared.ledger.store import ACCOUNT_COLUMNS, GRANT_COLUMNS, HOLD_COLUMNS, account_from, hold_from
from shared.ledger.unit_of_work import FIRST_GRANTS, Books
from shared.postgres.database import Write, any_of, write_if
from shared.postgres.idempotency import Attempt, Success
from shared.postgres.isolation import LOCK_WAIT_MS
from shared.postgres.pool import Connection

_READ = f"""
SELECT ARRAY(
    SELECT ROW(xmin::text, ROW({ACCOUNT_COLUMNS}), ARRAY(
        SELECT ROW({GRANT_COLUMNS}) FROM grants WHERE account = accounts.id AND is_open
        ORDER BY expires_at, id LIMIT {FIRST_GRANTS}
    )) FROM accounts WHERE id = {any_of("$1")}
), ARRAY(
    SELECT ROW(id, request, result) FROM idempotency_keys WHERE id = {any_of("$2")}
), ARRAY(
    SELECT ROW({HOLD_COLUMNS}) FROM holds WHERE id = {any_of("$3", "uuid")}
)
"""

# An account that is locked counts as changed, so this never waits for one.
_UNCHANGED = f"""
SELECT count(locked) = count(*) FROM set_config('lock_timeout', '{LOCK_WAIT_MS}', true),
    json_to_recordset($1) AS seen (id text, version xid)
    LEFT JOIN LATERAL (
        SELECT true AS locked FROM accounts WHERE id = seen.id AND xmin = seen.version FOR NO KEY UPDATE SKIP LOCKED
    ) AS found ON true
"""


# As locking would. Otherwise a write whose connection was lost could still arrive, after its retry had been refused.
_TOUCH = "UPDATE accounts SET held = held WHERE id = ANY(ARRAY(SELECT json_array_elements_text($1)))"


class NeedsLock(Exception):
    """Nothing has been written."""


class Overtaken(NeedsLock):
    """Someone else has changed one of the accounts, or is doing so."""


class _Seen(Struct):
    id: str
    version: str


class UnlockedBooks(Books):
    _seen: list[_Seen]
    _first_grants: dict[str, list[Grant]]
    _successes: dict[str, Success]
    _holds: dict[UUID, Hold]

    @classmethod
    async def read(
        cls,
        connection: Connection,
        accounts: Collection[str],
        attempts: Collection[Attempt],
        holds: Collection[UUID],
        clock: Clock,
    ) -> Self:
        """With all that most commands need. The rest is loaded as usual."""
        keys = [attempt.id for attempt in attempts]
        [(rows, successes, found)] = await connection.fetch(_READ, list(accounts), keys, list(holds))
        if len(rows) < len(accounts):  # one is new, and locking makes its row
            raise NeedsLock
        books = cls(connection, (account_from(account) for _, account, _ in rows), clock.now())
        books._seen = [_Seen(account[0], version) for version, account, _ in rows]
        books._first_grants = {account[0]: [Grant(*grant) for grant in grants] for _, account, grants in rows}
        books._successes = {row[0]: Success(*row) for row in successes}
        books._holds = {row[0]: hold_from(row) for row in found}
        await books._bring_up_to_date()
        return books

    async def find_successes(self, attempts: Collection[Attempt]) -> dict[str, Success]:
        return self._successes

    async def load_holds(self, ids: Collection[UUID]) -> None:
        await self._keep_holds(self._holds.values())
        await super().load_holds(set(ids) - self._holds.keys())

    async def _load_grants_by_id(self, ids: Iterable[UUID]) -> None:
        if wanted := set(ids):
            at_hand = self._keep(
                grant for grants in self._first_grants.values() for grant in grants if grant.id in wanted
            )
            await super()._load_grants_by_id(wanted - {grant.id for grant in at_hand})

    async def _next_to_spend(self, accounts: list[str], limit: int) -> list[Grant]:
        if limit > FIRST_GRANTS:
            return await super()._next_to_spend(accounts, limit)
        return self._keep(grant for account in accounts for grant in self._first_grants[account])

    async def _write(self, changed: Collection[str], *writes: Write) -> None:
        touch = Write(_TOUCH, self._books.keys() - changed)
        if not await write_if(self._connection, Write(_UNCHANGED, self._seen), touch, *writes):
            raise Overtaken
