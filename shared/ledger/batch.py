"""One batch of commands, run in order. A repeat gets the first answer; a refusal changes nothing."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple
from uuid import UUID

from shared.core.errors import NotFound, Problem
from shared.ledger.account_ledger import Book
from shared.ledger.commands import Award, Capture, Close, Command, Give, Keyed, OnHold, Reserve, Spend, Undo, Use
from shared.ledger.model import Account, Entry, Hold
from shared.ledger.reads import find_entries
from shared.ledger.unit_of_work import Books
from shared.postgres.idempotency import Attempt, Success, saving_successes
from shared.postgres.pool import Connection

Answer = Entry | Hold | Account


class Done(NamedTuple):
    answers: list[Answer | Problem]
    changed: list[str]  # accounts


class Turn:
    def __init__(self, commands: Sequence[Command]) -> None:
        self._commands = commands
        self._keyed = [(command, command.attempt) for command in commands if isinstance(command, Keyed)]
        self._keyed += [(command, command.first_claim) for command in commands if type(command) is Award]
        self.accounts = {command.account for command in commands}
        self.attempts = [attempt for _, attempt in self._keyed]
        self.holds = {command.hold_id for command in commands if isinstance(command, OnHold)}

    @property
    def used(self) -> set[str]:
        """The accounts that the app uses, and not only an operator."""
        return {command.account for command in self._commands if isinstance(command, Use)}

    @cached_property
    def _given_to(self) -> set[str]:
        """The accounts whose balance may rise."""
        return {
            command.account
            for command in self._commands
            if isinstance(command, Award | Undo) or (isinstance(command, Give) and command.amount > 0)
        }

    async def take(self, connection: Connection, books: Books) -> Done:
        """It can be taken again, on other books, if these could not be saved."""
        self._by_key = await books.find_successes(self.attempts)
        self._successes: list[Success] = []
        self._entries = {entry.id: entry for entry in await find_entries(connection, await self._load(books))}
        answers = [self._answer(command, books) for command in self._commands]
        return Done(answers, await books.save(saving_successes(self._successes)))

    async def _load(self, books: Books) -> set[tuple[str, UUID | None]]:
        """Load all that they will touch, with one query for each kind of thing. Returns the entries of repeats."""
        earlier, fresh = self._by_key, self._commands
        repeats = [(c, UUID(earlier[attempt.id].result)) for c, attempt in self._keyed if attempt.id in earlier]
        await books.load_holds(self.holds | {result for command, result in repeats if isinstance(command, Reserve)})
        answered: set[tuple[str, UUID | None]] = {(c.account, key) for c, key in repeats if not isinstance(c, Reserve)}
        if repeats:
            fresh = [command for command in fresh if not (isinstance(command, Keyed) and command.attempt.id in earlier)]
        needs: Counter[str] = Counter()  # the most that may be drawn from each account's grants
        to_undo, to_close = [], set()

        def unless_refused(account: str, amount: int) -> int:
            """What cannot be afforded draws on nothing, and must not load every grant in search of enough."""
            return amount if amount <= books[account].account.balance or account in self._given_to else 0

        for command in fresh:
            match command:
                case Spend(overdraw=True):
                    needs[command.account] += command.amount
                case Spend() | Reserve():
                    needs[command.account] += unless_refused(command.account, command.amount)
                case Give():
                    needs[command.account] += unless_refused(command.account, max(0, -command.amount))
                case Capture() if hold := books[command.account].holds.get(command.hold_id):
                    needs[command.account] += (command.amount or hold.amount) * command.overdraw
                    answered |= {(command.account, hold.entry_id)} if hold.entry_id else set()
                case Undo():
                    to_undo.append(command.spend)
                case Close():
                    to_close.add(command.account)
        await books.load_to_undo(to_undo)
        for account in to_close:
            await books.load_to_close(account)
        await books.load_to_spend(needs)
        return answered

    def _answer(self, command: Command, books: Books) -> Answer | Problem:
        book = books[command.account]
        if books.followers:
            book.end_stage()
        try:
            answer = self._execute(command, book)
        except Problem as refusal:
            return refusal
        if type(answer) is Entry:
            self._entries[answer.id] = answer
        return answer

    def _execute(self, command: Command, book: Book) -> Answer:
        if not isinstance(command, Keyed):
            return self._on_hold(command, book) if isinstance(command, OnHold) else command.apply(book)
        if first := self._by_key.get(command.attempt.id):
            result_id = UUID(command.attempt.repeats(first))
            return book.holds[result_id] if isinstance(command, Reserve) else self._entries[result_id]
        result = self._award(command, book) if isinstance(command, Award) else command.apply(book)
        self._remember(command.attempt, result)
        return result

    def _on_hold(self, command: OnHold, book: Book) -> Answer:
        if (hold := book.holds.get(command.hold_id)) is None:  # a restore, or a failover, has lost it
            raise NotFound("hold_not_found", f"There is no hold {command.hold_id}.")
        if isinstance(command, Capture) and hold.entry_id:
            return command.repeats(hold, self._entries[hold.entry_id])
        return command.apply(book)

    def _award(self, award: Award, book: Book) -> Entry:
        first = self._by_key.get(award.first_claim.id)
        if first and award.is_once:
            return self._entries[UUID(first.result)]
        entry = award.apply(book)
        if not first:
            self._remember(award.first_claim, entry)
        return entry

    def _remember(self, attempt: Attempt, result: Entry | Hold) -> None:
        self._successes.append(success := attempt.succeeded(result.id))
        self._by_key[attempt.id] = success
