"""Books in a transaction: lock the accounts, load what the rules will touch, write all changes at once."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Self
from uuid import UUID

from shared.core.clock import Clock
from shared.ledger import store
from shared.ledger.account_ledger import Book
from shared.ledger.model import Account, Entry, Grant, Hold, Taking
from shared.ledger.store import GRANT_COLUMNS, HOLD_COLUMNS, account_from, hold_from
from shared.postgres.database import Write, write
from shared.postgres.idempotency import Attempt, Success, find_successes
from shared.postgres.pool import Connection

_FOR_SOURCES = "source = ANY($1) AND account = ANY($2)"

Follower = Callable[[Collection[Book]], Write]  # writes what else a change of these calls for

FIRST_GRANTS = 2  # of an account, that are loaded to spend from. If they fall short, more are
_CLOSED_AT_ONCE = 1000  # grants, and holds


class Books:
    """An account may have any number of grants, so only those in play are ever loaded."""

    def __init__(self, connection: Connection, accounts: Iterable[Account], now: datetime) -> None:
        self._connection = connection
        self._books = {account.id: Book(account, now) for account in accounts}
        self.now = now
        self.followers: Sequence[Follower] = ()

    @classmethod
    async def lock(cls, connection: Connection, accounts: Iterable[str], clock: Clock) -> Self:
        """Lock accounts, always in one order, and bring them up to the present."""
        ids = sorted(set(accounts))
        rows = await connection.fetch(store.LOCK, ids) if ids else []
        books = cls(connection, map(account_from, rows), clock.now())
        await books._bring_up_to_date()
        return books

    async def _bring_up_to_date(self) -> None:
        if owing := [account for account, book in self._books.items() if book.account.deficit]:
            await self._load_takings("account = ANY($1) AND grant_id IS NULL", owing)
        await self._catch_up()

    def __getitem__(self, account: str) -> Book:
        return self._books[account]

    def __iter__(self) -> Iterator[Book]:
        return iter(self._books.values())

    @property
    def entries(self) -> list[Entry]:
        return [entry for book in self._books.values() for entry in book.entries]

    async def load_to_spend(self, needs: Mapping[str, int]) -> None:
        """Load enough of each account's next grants to cover an amount. Call this after the other loads."""
        # Grants that are loaded already may be about to expire, so they are not relied on.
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
        """Load what was taken back for these payments, and the grants it was taken from."""
        if sources:
            takings = await self._load_takings(_FOR_SOURCES, list(sources), list(self._books))
            await self._load_grants_by_id(taking.grant_id for taking in takings if taking.grant_id)

    async def load_to_undo(self, spends: Collection[Entry]) -> None:
        """Load what has been undone of these spends, the grants that they drew on, and the claims on those."""
        if not spends:
            return
        query = "SELECT account, undoes, sum(amount)::bigint FROM entries WHERE undoes = ANY($1) GROUP BY 1, 2"
        for account, spend_id, undone in await self._connection.fetch(query, [spend.id for spend in spends]):
            self[account].undone[spend_id] = undone
        await self.load_taken_for({spend.debt for spend in spends if spend.debt})
        await self._load_grants_by_id(grant_id for spend in spends for grant_id, _ in spend.portions or ())
        grants, seen = {grant for spend in spends for grant in self._drawn_on_by(spend)}, set[Grant]()
        while grants:  # what those claims took may have claims on it too
            seen |= grants
            claims = await self._load_claims_on(grants)
            await self._load_grants_by_id(claim.grant_id for claim in claims if claim.grant_id)
            grants = {self[claim.account].grants[claim.grant_id] for claim in claims if claim.grant_id} - seen

    async def _load_claims_on(self, grants: Collection[Grant]) -> list[Taking]:
        claims = []
        if sources := {grant.source for grant in grants if grant.source}:
            claims += await self._load_takings(_FOR_SOURCES, list(sources), list(self._books))
        if months := {(grant.account, grant.month) for grant in grants if grant.month}:
            condition = "month IS NOT NULL AND (account, month) IN (SELECT * FROM unnest($1::text[], $2::bigint[]))"
            claims += await self._load_takings(condition, *zip(*months, strict=True))
        return claims

    def _drawn_on_by(self, spend: Entry) -> list[Grant]:
        """Its own grants, and those that have paid what it owed."""
        book = self[spend.account]
        paid_by = (each.grant_id for each in book.takings.values() if each.source == spend.debt and each.grant_id)
        return [book.grants[key] for key in (*paid_by, *(grant_id for grant_id, _ in spend.portions or ()))]

    async def load_to_close(self, account_id: str) -> None:
        """Load some of its active holds, and of the grants that closing expires."""
        account = self[account_id].account
        await self._load_holds("account = $1 AND status = 'active' LIMIT $2", account_id, _CLOSED_AT_ONCE)
        await self._load_grants(
            f"SELECT {GRANT_COLUMNS} FROM grants WHERE account = $1 AND is_open AND id <= $2 LIMIT $3",
            account_id,
            account.closed_entry if account.closed_at else account.last_entry,
            _CLOSED_AT_ONCE,
        )

    async def find_successes(self, attempts: Collection[Attempt]) -> dict[str, Success]:
        """Under the accounts' locks, no other process can be using these keys."""
        return await find_successes(self._connection, attempts)

    async def load_holds(self, ids: Collection[UUID]) -> None:
        if ids:
            await self._load_holds("id = ANY($1)", list(ids))

    async def save(self, *also: Write) -> list[str]:
        """Write every change, along with the caller's own. Returns the accounts that changed."""
        also += tuple(follow(self._books.values()) for follow in self.followers)
        books = [b for b in self._books.values() if b.changed or b.entries or b.is_marked]
        changed = [record for book in books for record in book.changed]
        entries, totals = self.entries, Counter[str]()
        for entry in entries:
            totals[entry.type] += entry.amount
        if paid := sum(book.overdrafts_paid for book in books):  # to the charts, that is spending and no reversal
            totals.update({"consumption": -paid, "deficit_paydown": paid})
        late = [
            {"account": book.account.id, "source": source, "credits": amount, "arrived_at": self.now}
            for book in books
            for source, amount in book.paid_while_closed.items()
        ]
        accounts = [book.account.id for book in books]
        await self._write(
            accounts,
            Write(store.SAVE_ENTRIES, entries),
            Write(
                store.SAVE_TOTALS, [{"day": self.now.date(), "type": kind, "amount": n} for kind, n in totals.items()]
            ),
            Write(store.SAVE_GRANTS, [record for record in changed if isinstance(record, Grant)]),
            Write(store.SAVE_HOLDS, [record for record in changed if isinstance(record, Hold)]),
            Write(store.SAVE_TAKINGS, [record for record in changed if isinstance(record, Taking)]),
            Write(store.SAVE_ACCOUNTS, [book.account for book in books]),
            Write(store.SAVE_LATE_PAYMENTS, late),
            *also,
        )
        return accounts

    async def _write(self, changed: Collection[str], *writes: Write) -> None:
        await write(self._connection, *writes)

    async def _next_to_spend(self, accounts: list[str], limit: int) -> list[Grant]:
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

    # What is in memory is newer than what is stored, so a second load never replaces it.

    async def _load_grants(self, query: str, *arguments: object) -> list[Grant]:
        return self._keep(Grant(*row) for row in await self._connection.fetch(query, *arguments))

    def _keep(self, grants: Iterable[Grant]) -> list[Grant]:
        return [self._books[grant.account].grants.setdefault(grant.id, grant) for grant in grants]

    async def _load_grants_by_id(self, ids: Iterable[UUID]) -> None:
        if wanted := list(set(ids)):
            await self._load_grants(f"SELECT {GRANT_COLUMNS} FROM grants WHERE id = ANY($1)", wanted)

    async def _load_takings(self, condition: str, *arguments: object) -> list[Taking]:
        query = f"SELECT {store.TAKING_COLUMNS} FROM takings WHERE amount > 0 AND {condition}"
        takings = [Taking(*row) for row in await self._connection.fetch(query, *arguments)]
        return [self[taking.account].takings.setdefault(taking.id, taking) for taking in takings]

    async def _load_holds(self, condition: str, *arguments: object) -> None:
        rows = await self._connection.fetch(f"SELECT {HOLD_COLUMNS} FROM holds WHERE {condition}", *arguments)
        await self._keep_holds(map(hold_from, rows))

    async def _keep_holds(self, holds: Iterable[Hold]) -> None:
        kept = [self[hold.account].holds.setdefault(hold.id, hold) for hold in holds]
        await self._load_grants_by_id(key for hold in kept if hold.status == "active" for key, _ in hold.portions)
