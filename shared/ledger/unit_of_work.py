"""The unit of work: load some accounts, let the rules change them in memory, and write every change in one statement.

Every change to an account's data also updates the account's row, which gives the row a new version (`xmin`). That
allows two ways to make sure that the loaded data is still current when it is written. `lock` keeps other writers out.
`read` records each version, and `save` then writes nothing if any of them has changed.
"""

from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from datetime import datetime
from typing import Self
from uuid import UUID

import structlog
from msgspec import Struct

from shared.core.clock import Clock
from shared.ledger import store
from shared.ledger.account_ledger import AccountLedger
from shared.ledger.model import Account, Clawback, Entry, Grant, Hold
from shared.ledger.store import FIRST_GRANTS, GRANT_COLUMNS, HOLD_COLUMNS, account_from, hold_from
from shared.postgres.database import Write, is_outage, write, write_unless
from shared.postgres.idempotency import IdempotencyKey, IdempotencyRecord, find_records
from shared.postgres.pool import Connection

_FOR_SOURCES = "source = ANY($1) AND account = ANY($2)"

log = structlog.get_logger()

SaveHook = Callable[[Collection[AccountLedger]], Write]  # returns more rows to write along with the ledger's own

_CLOSED_AT_ONCE = 1000  # grants, and as many holds


class NeedsLock(Exception):
    """The work must be done again under locks. Nothing has been written."""


class WriteConflict(NeedsLock):
    """Its arguments are the accounts that another transaction has changed, or has locked."""


class _Version(Struct):
    id: str
    version: str


class UnitOfWork:
    """An account may have any number of grants and holds, so only those that the work touches are loaded."""

    def __init__(self, connection: Connection, accounts: Iterable[Account], now: datetime) -> None:
        self._connection = connection
        self._books = {account.id: AccountLedger(account, now) for account in accounts}
        self.now = now
        self.hooks: Sequence[SaveHook] = ()
        # `read` prefetches these. A grant or hold is added to its account's ledger only when a load asks for it.
        self._versions: list[_Version] = []
        self._first_grants: dict[str, list[Grant]] = {}
        self._holds: dict[UUID, Hold] = {}
        self._records: dict[str, IdempotencyRecord] | None = None

    @classmethod
    async def lock(cls, connection: Connection, accounts: Iterable[str], clock: Clock) -> Self:
        """Lock accounts in sorted order, which avoids deadlocks, and post any expiries that are due."""
        ids = sorted(set(accounts))
        rows = await connection.fetch(store.LOCK, ids) if ids else []
        books = cls(connection, map(account_from, rows), clock.now())
        await books._bring_up_to_date()
        return books

    @classmethod
    async def read(
        cls,
        connection: Connection,
        accounts: Collection[str],
        attempts: Collection[IdempotencyKey],
        holds: Collection[UUID],
        clock: Clock,
    ) -> Self:
        """Read accounts, idempotency records and holds without locking, and post any expiries that are due."""
        keys = [attempt.id for attempt in attempts]
        [(rows, records, found)] = await connection.fetch(store.READ, list(accounts), keys, list(holds))
        if len(rows) < len(accounts):  # an account is new, and only locking creates its row
            raise NeedsLock
        books = cls(connection, (account_from(account) for _, account, _ in rows), clock.now())
        books._versions = [_Version(account[0], version) for version, account, _ in rows]
        books._first_grants = {account[0]: [Grant(*grant) for grant in grants] for _, account, grants in rows}
        books._holds = {row[0]: hold_from(row) for row in found}
        books._records = {row[0]: IdempotencyRecord(*row) for row in records}
        async with books.blaming_conflicts():
            await books._bring_up_to_date()
        return books

    @asynccontextmanager
    async def blaming_conflicts(self) -> AsyncIterator[None]:
        """Turn an error into a `WriteConflict` if an account has changed since it was read. Other errors pass through.

        Without a lock, rows read before and after another commit may be inconsistent, which can make a rule raise.
        """
        try:
            yield
        except Exception as error:
            if isinstance(error, NeedsLock) or is_outage(error) or self._connection.is_in_transaction():
                raise
            log.warning("a batch failed without locks, and its accounts are checked for changes", error=repr(error))
            await self._write_unless_changed()
            raise

    async def _bring_up_to_date(self) -> None:
        if owing := [account for account, book in self._books.items() if book.account.deficit]:
            await self._load_clawbacks("account = ANY($1) AND grant_id IS NULL", owing)
        await self._catch_up()

    def __getitem__(self, account: str) -> AccountLedger:
        return self._books[account]

    def __iter__(self) -> Iterator[AccountLedger]:
        return iter(self._books.values())

    @property
    def entries(self) -> list[Entry]:
        return [entry for book in self._books.values() for entry in book.entries]

    async def load_to_spend(self, needs: Mapping[str, int]) -> None:
        """Load enough of each account's next grants to cover an amount. Call this after the other loads."""
        # Grants that are already loaded may be about to expire, so they do not count towards the amount.
        known = {grant_id for account in needs for grant_id in self[account].grants}
        short, limit = [account for account, need in needs.items() if need], FIRST_GRANTS
        while short:
            found: dict[str, list[Grant]] = {account: [] for account in short}
            for grant in await self._next_to_spend(short, limit):
                found[grant.account].append(grant)
            short = [
                account
                for account, grants in found.items()
                if len(grants) == limit and sum(g.remaining for g in grants if g.id not in known) < needs[account]
            ]
            limit *= 8

    async def load_paid_by(self, sources: Collection[str]) -> None:
        """Load the grants that these payments brought."""
        if sources:
            await self._load_grants(f"SELECT {GRANT_COLUMNS} FROM grants WHERE source = ANY($1)", list(sources))

    async def load_taken_for(self, sources: Collection[str]) -> None:
        """Load the clawbacks of these payments, and the grants that they took from."""
        if sources:
            clawbacks = await self._load_clawbacks(_FOR_SOURCES, list(sources), list(self._books))
            await self.load_grants(clawback.grant_id for clawback in clawbacks if clawback.grant_id)

    async def load_to_undo(self, spends: Collection[Entry]) -> None:
        """Load how much of each spend is already undone, the grants that it drew on, and those grants' clawbacks."""
        if not spends:
            return
        query = "SELECT account, undoes, sum(amount)::bigint FROM entries WHERE undoes = ANY($1) GROUP BY 1, 2"
        for account, spend_id, undone in await self._connection.fetch(query, [spend.id for spend in spends]):
            self[account].undone[spend_id] = undone
        await self.load_taken_for({spend.debt for spend in spends if spend.debt})
        await self.load_grants(grant_id for spend in spends for grant_id, _ in spend.portions or ())
        grants, seen = {grant for spend in spends for grant in self._drawn_on_by(spend)}, set[Grant]()
        while grants:  # the grants that those clawbacks took from may have clawbacks of their own
            seen |= grants
            clawbacks = await self._load_clawbacks_on(grants)
            await self.load_grants(each.grant_id for each in clawbacks if each.grant_id)
            grants = {self[each.account].grants[each.grant_id] for each in clawbacks if each.grant_id} - seen

    async def _load_clawbacks_on(self, grants: Collection[Grant]) -> list[Clawback]:
        clawbacks = []
        if sources := {grant.source for grant in grants if grant.source}:
            clawbacks += await self._load_clawbacks(_FOR_SOURCES, list(sources), list(self._books))
        if months := {(grant.account, grant.month) for grant in grants if grant.month}:
            condition = "month IS NOT NULL AND (account, month) IN (SELECT * FROM unnest($1::text[], $2::bigint[]))"
            clawbacks += await self._load_clawbacks(condition, *zip(*months, strict=True))
        return clawbacks

    def _drawn_on_by(self, spend: Entry) -> list[Grant]:
        """The grants that a spend drew on, including those that later paid its debt."""
        book = self[spend.account]
        paid_by = (each.grant_id for each in book.clawbacks.values() if each.source == spend.debt and each.grant_id)
        return [book.grants[key] for key in (*paid_by, *(grant_id for grant_id, _ in spend.portions or ()))]

    async def load_to_close(self, account_id: str) -> None:
        """Load one chunk of the account's active holds, and one of the grants that closing expires."""
        account = self[account_id].account
        await self._load_holds("account = $1 AND status = 'active' LIMIT $2", account_id, _CLOSED_AT_ONCE)
        await self._load_grants(
            f"SELECT {GRANT_COLUMNS} FROM grants WHERE account = $1 AND is_open AND id <= $2 LIMIT $3",
            account_id,
            account.closed_entry if account.closed_at else account.last_entry,
            _CLOSED_AT_ONCE,
        )

    async def find_records(self, attempts: Collection[IdempotencyKey]) -> dict[str, IdempotencyRecord]:
        """The stored first result for each key. A key belongs to one account, whose lock or version guards it."""
        return await find_records(self._connection, attempts) if self._records is None else self._records

    async def load_holds(self, ids: Collection[UUID]) -> None:
        await self._keep_holds(self._holds[key] for key in ids if key in self._holds)
        if unread := [key for key in ids if key not in self._holds]:
            await self._load_holds("id = ANY($1)", unread)

    async def save(self, *also: Write) -> list[str]:
        """Write every change, along with the caller's own. Returns the accounts that changed."""
        also += tuple(hook(self._books.values()) for hook in self.hooks)
        books = [b for b in self._books.values() if b.changed or b.entries or b.is_marked]
        changed = [record for book in books for record in book.changed]
        entries, totals = self.entries, Counter[str]()
        for entry in entries:
            totals[entry.type] += entry.amount
        if paid := sum(book.overdrafts_paid for book in books):  # charts count a paid overdraft as consumption
            totals.update({"consumption": -paid, "deficit_paydown": paid})
        late = [
            {"account": book.account.id, "source": source, "credits": amount, "arrived_at": self.now}
            for book in books
            for source, amount in book.paid_while_closed.items()
        ]
        accounts = [book.account.id for book in books]
        writes = (
            Write(store.SAVE_ENTRIES, entries),
            Write(
                store.SAVE_TOTALS, [{"day": self.now.date(), "type": kind, "amount": n} for kind, n in totals.items()]
            ),
            Write(store.SAVE_GRANTS, [record for record in changed if isinstance(record, Grant)]),
            Write(store.SAVE_HOLDS, [record for record in changed if isinstance(record, Hold)]),
            Write(store.SAVE_CLAWBACKS, [record for record in changed if isinstance(record, Clawback)]),
            Write(store.SAVE_ACCOUNTS, [book.account for book in books]),
            Write(store.SAVE_LATE_PAYMENTS, late),
            *also,
        )
        if self._versions:
            await self._write_unless_changed(Write(store.RENEW_VERSIONS, self._books.keys() - accounts), *writes)
        else:
            await write(self._connection, *writes)
        return accounts

    async def _write_unless_changed(self, *writes: Write) -> None:
        if conflicts := await write_unless(self._connection, Write(store.CHANGED_ACCOUNTS, self._versions), *writes):
            raise WriteConflict(*conflicts)

    async def _next_to_spend(self, accounts: list[str], limit: int) -> list[Grant]:
        if self._first_grants and limit == FIRST_GRANTS:
            return self._keep(grant for account in accounts for grant in self._first_grants[account])
        return await self._load_grants(store.NEXT_TO_SPEND, accounts, limit)

    async def _catch_up(self) -> None:
        due = [a for a, book in self._books.items() if book.account.due_at and book.account.due_at <= self.now]
        if not due:
            return
        await self._load_holds("account = ANY($1) AND status = 'active' AND expires_at <= $2", due, self.now)
        await self._load_grants(
            f"SELECT {GRANT_COLUMNS} FROM grants WHERE account = ANY($1) AND is_open AND expires_at <= $2",
            due,
            self.now,
        )
        for account, due_at in await self._connection.fetch(store.NEXT_DUE, due, self.now):
            self[account].account.due_at = due_at
            self[account].is_marked = True
            self[account].catch_up()

    # A record in memory is newer than its stored row, so loading it again never replaces it.

    async def _load_grants(self, query: str, *arguments: object) -> list[Grant]:
        return self._keep(Grant(*row) for row in await self._connection.fetch(query, *arguments))

    def _keep(self, grants: Iterable[Grant]) -> list[Grant]:
        return [self._books[grant.account].grants.setdefault(grant.id, grant) for grant in grants]

    async def load_grants(self, ids: Iterable[UUID]) -> None:
        if wanted := set(ids):
            at_hand = self._keep(each for grants in self._first_grants.values() for each in grants if each.id in wanted)
            if unread := list(wanted - {grant.id for grant in at_hand}):
                await self._load_grants(f"SELECT {GRANT_COLUMNS} FROM grants WHERE id = ANY($1)", unread)

    async def _load_clawbacks(self, condition: str, *arguments: object) -> list[Clawback]:
        query = f"SELECT {store.CLAWBACK_COLUMNS} FROM takings WHERE amount > 0 AND {condition}"
        clawbacks = [Clawback(*row) for row in await self._connection.fetch(query, *arguments)]
        return [self[clawback.account].clawbacks.setdefault(clawback.id, clawback) for clawback in clawbacks]

    async def _load_holds(self, condition: str, *arguments: object) -> None:
        rows = await self._connection.fetch(f"SELECT {HOLD_COLUMNS} FROM holds WHERE {condition}", *arguments)
        await self._keep_holds(map(hold_from, rows))

    async def _keep_holds(self, holds: Iterable[Hold]) -> None:
        kept = [self[hold.account].holds.setdefault(hold.id, hold) for hold in holds]
        await self.load_grants(key for hold in kept if hold.status == "active" for key, _ in hold.portions)
