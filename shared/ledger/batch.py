"""One batch of commands: load what they need, decide each in order, and write the result.

A repeated command gets its first answer. A refused one changes nothing, and the rest of its batch goes on.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import NamedTuple
from uuid import UUID

from shared.core import metrics
from shared.core.clock import Clock
from shared.core.errors import Problem
from shared.ledger.account_ledger import AccountLedger
from shared.ledger.commands import (
    CaptureHold,
    CloseAccount,
    Command,
    Drawing,
    GrantBonus,
    Keyed,
    OnHold,
    PlaceHold,
    UndoSpend,
    Use,
)
from shared.ledger.contention import Contention
from shared.ledger.model import Account, Entry, Hold
from shared.ledger.reads import find_entries, no_such_hold
from shared.ledger.store import LOCK_ONLY
from shared.ledger.unit_of_work import NeedsLock, UnitOfWork, WriteConflict
from shared.postgres.database import can_skip_transactions
from shared.postgres.idempotency import IdempotencyKey, IdempotencyRecord, saving_records
from shared.postgres.isolation import briefly, limited
from shared.postgres.pool import Connection, Pool
from shared.redis.live import Announcer

Answer = Entry | Hold | Account
Prepare = Callable[[Connection, UnitOfWork, Collection[str]], Awaitable[None]]  # given the accounts that the app uses

_WHY_LOCKED = ("no", "new_account", "conflict", "back_off", "quarantine", "pooler")
_COUNTERS = {why: metrics.LEDGER_BATCHES.labels(why) for why in _WHY_LOCKED}


class BatchResult(NamedTuple):
    answers: list[Answer | Problem]
    changed: list[str]  # accounts


class BatchExecutor:
    """Runs a batch in two round trips, a read and a write. If that cannot work, it locks the accounts first."""

    def __init__(self, pool: Pool, clock: Clock, announcer: Announcer, prepare: Prepare) -> None:
        self._pool = pool
        self._clock = clock
        self._announcer = announcer
        self._prepare = prepare
        self._contention = Contention()

    async def execute(self, alone: bool, commands: Sequence[Command]) -> list[Answer | Problem]:
        batch = CommandBatch(commands)
        if not (why_locked := self._reason_to_lock(batch, alone)):
            try:
                async with briefly(self._pool) as connection:
                    result = await self._run(connection, batch)
            except NeedsLock as need:
                self._contention.note_conflict(need.args)
                why_locked = "conflict" if isinstance(need, WriteConflict) else "new_account"
        if why_locked:
            async with limited(self._pool, alone=alone) as connection:
                await connection.execute(LOCK_ONLY, sorted(batch.accounts))
                result = await self._run(connection, batch)
        _COUNTERS[why_locked or "no"].inc()
        self._announcer.announce(result.changed)
        return result.answers

    def _reason_to_lock(self, batch: "CommandBatch", alone: bool) -> str | None:
        if not can_skip_transactions(self._pool):
            return "pooler"
        return "quarantine" if alone else "back_off" if self._contention.affects(batch.accounts) else None

    async def _run(self, connection: Connection, batch: "CommandBatch") -> BatchResult:
        books = await UnitOfWork.read(connection, batch.accounts, batch.attempts, batch.holds, self._clock)
        await self._prepare(connection, books, batch.used)
        return await batch.run(connection, books)


class CommandBatch:
    def __init__(self, commands: Sequence[Command]) -> None:
        self._commands = commands
        self._keyed = [(command, command.attempt) for command in commands if isinstance(command, Keyed)]
        self._keyed += [(command, command.first_claim) for command in commands if type(command) is GrantBonus]
        self.accounts = {command.account for command in commands}
        self.attempts = [attempt for _, attempt in self._keyed]
        self.holds = {command.hold_id for command in commands if isinstance(command, OnHold)}

    @property
    def used(self) -> set[str]:
        """The accounts that the app uses in this batch. An operator's command does not count as use."""
        return {command.account for command in self._commands if isinstance(command, Use)}

    async def run(self, connection: Connection, books: UnitOfWork) -> BatchResult:
        """If the write fails, this can be run again on a new unit of work."""
        self._by_key = await books.find_records(self.attempts)
        self._new_records: list[IdempotencyRecord] = []
        async with books.blaming_conflicts():
            await self._load(connection, books)
            answers = await self._decide(books)
            return BatchResult(answers, await books.save(saving_records(self._new_records)))

    async def _load(self, connection: Connection, books: UnitOfWork) -> None:
        """Load the holds and entries that the commands name or repeat, with one query for each kind."""
        repeats = [(c, UUID(self._by_key[key.id].result)) for c, key in self._keyed if key.id in self._by_key]
        await books.load_holds(self.holds | {result for command, result in repeats if isinstance(command, PlaceHold)})
        entries = {(command.account, result) for command, result in repeats if not isinstance(command, PlaceHold)}
        if self.holds:
            entries |= {
                (hold.account, hold.entry_id) for book in books for hold in book.holds.values() if hold.entry_id
            }
        self._entries = {entry.id: entry for entry in await find_entries(connection, entries)}
        await books.load_to_undo([c.spend for c in self._commands if type(c) is UndoSpend and not self._is_repeat(c)])
        for account in {command.account for command in self._commands if type(command) is CloseAccount}:
            await books.load_to_close(account)

    async def _decide(self, books: UnitOfWork) -> list[Answer | Problem]:
        answers = []
        covered: Collection[int] = ()  # the positions of the commands whose grants are loaded
        for position, command in enumerate(self._commands):
            if position not in covered and self._to_draw(command, books):
                covered = await self._load_grants(books, position)
            answers.append(self._answer(command, books))
        return answers

    async def _load_grants(self, books: UnitOfWork, start: int) -> set[int]:
        """Load grants for all remaining commands that their accounts can afford now. Returns their positions.

        This happens once for most batches. It happens again if a refused command becomes affordable within the batch.
        """
        needs, covered = Counter[str](), set()
        for position, command in enumerate(self._commands[start:], start):
            if amount := self._to_draw(command, books):
                needs[command.account] += amount
                covered.add(position)
        await books.load_to_spend(needs)
        return covered

    def _to_draw(self, command: Command, books: UnitOfWork) -> int:
        if isinstance(command, Drawing) and not (self._by_key and self._is_repeat(command)):
            return command.to_draw(books[command.account])
        return 0

    def _is_repeat(self, command: Command) -> bool:
        return isinstance(command, Keyed) and command.attempt.id in self._by_key

    def _answer(self, command: Command, books: UnitOfWork) -> Answer | Problem:
        book = books[command.account]
        if books.hooks:
            book.end_stage()
        try:
            answer = self._execute(command, book)
        except Problem as refusal:
            return refusal
        if type(answer) is Entry:
            self._entries[answer.id] = answer
        return answer

    def _execute(self, command: Command, book: AccountLedger) -> Answer:
        if not isinstance(command, Keyed):
            return self._on_hold(command, book) if isinstance(command, OnHold) else command.apply(book)
        if first := self._by_key.get(command.attempt.id):
            result_id = UUID(command.attempt.repeats(first))
            return book.holds[result_id] if isinstance(command, PlaceHold) else self._entries[result_id]
        result = self._grant_bonus(command, book) if isinstance(command, GrantBonus) else command.apply(book)
        self._remember(command.attempt, result)
        return result

    def _on_hold(self, command: OnHold, book: AccountLedger) -> Answer:
        if (hold := book.holds.get(command.hold_id)) is None:  # a restore, or a failover, has lost it
            raise no_such_hold(command.hold_id)
        if isinstance(command, CaptureHold) and hold.entry_id:
            return command.repeats(hold, self._entries[hold.entry_id])
        return command.apply(book)

    def _grant_bonus(self, bonus: GrantBonus, book: AccountLedger) -> Entry:
        first = self._by_key.get(bonus.first_claim.id)
        if first and bonus.is_once:
            return self._entries[UUID(first.result)]
        entry = bonus.apply(book)
        if not first:
            self._remember(bonus.first_claim, entry)
        return entry

    def _remember(self, attempt: IdempotencyKey, result: Entry | Hold) -> None:
        self._new_records.append(record := attempt.succeeded(result.id))
        self._by_key[attempt.id] = record
