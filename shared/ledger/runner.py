"""A process's entry point to the ledger. Requests that arrive together share one query or one commit."""

from collections import OrderedDict
from collections.abc import Awaitable, Collection, Iterable, Sequence
from functools import partial
from typing import cast, overload
from uuid import UUID

from shared.core.batching import Batcher
from shared.core.clock import Clock
from shared.ledger.allowance import Allowances
from shared.ledger.batch import Answer, BatchExecutor
from shared.ledger.commands import (
    ApplyAllowance,
    ApplyExpiries,
    CaptureHold,
    CloseAccount,
    Command,
    ExtendHold,
    GrantBonus,
    GrantCredits,
    PlaceHold,
    ReleaseHold,
    ReopenAccount,
    Spend,
    UndoSpend,
)
from shared.ledger.model import Account, Entry, Hold
from shared.ledger.queues import MAX_BATCH, CommandQueues
from shared.ledger.reads import find_accounts, find_holds
from shared.ledger.unit_of_work import SaveHook, UnitOfWork
from shared.postgres.isolation import limited
from shared.postgres.pool import Connection, Pool
from shared.redis.live import Announcer

_HOLDS_KEPT = 2000


class CommandRunner:
    def __init__(
        self,
        pool: Pool,
        clock: Clock,
        announcer: Announcer,
        allowances: Allowances | None = None,
        hooks: Sequence[SaveHook] = (),
    ) -> None:
        self._pool = pool
        self._clock = clock
        self._announcer = announcer
        self._reads: Batcher[str, Account] = Batcher(partial(find_accounts, pool), limit=MAX_BATCH)
        self._holds: Batcher[UUID, Hold] = Batcher(partial(find_holds, pool), limit=MAX_BATCH)
        self._just_held: OrderedDict[UUID, Hold] = OrderedDict()
        self._allowances = allowances
        self._hooks = hooks
        self.sequence_floor = 0  # after a loss of writes, notifications go on from above this
        self._has_no_plan = allowances and Batcher(partial(allowances.have_no_plan, pool), limit=MAX_BATCH)
        executor = BatchExecutor(pool, clock, announcer, self._prepare)
        self._queues: CommandQueues[Command, Answer] = CommandQueues(pool, executor.execute)

    async def account(self, account_id: str) -> Account:
        """Read an account, first posting any expiries that are due, whether or not a sweep has run."""
        account = await self._reads.submit(account_id)
        if account.due_at and account.due_at <= self._clock.now():
            return await self.run(ApplyExpiries(account_id))
        return account

    async def account_with_allowance(self, account_id: str) -> Account:
        """The account as the app or the user sees it: with this period's allowance, if one is due."""
        account = await self.account(account_id)
        is_unclaimed = self._allowances and self._allowances.is_unclaimed(account, self._clock.now())
        if is_unclaimed and self._has_no_plan and await self._has_no_plan.submit(account_id):
            return await self.run(ApplyAllowance(account_id))
        return account

    async def lock(self, connection: Connection, account_ids: Iterable[str]) -> UnitOfWork:
        """Lock accounts for work other than commands, such as settling. Saving also notifies and queues top-ups."""
        books = await UnitOfWork.lock(connection, account_ids, self._clock)
        await self._prepare(connection, books, used=())
        return books

    async def _prepare(self, connection: Connection, books: UnitOfWork, used: Collection[str]) -> None:
        """Attach the save hooks, and post the allowance of the `used` accounts (those that the app is using).

        Other accounts' allowances are only looked up, because the hooks work with the balance that the app would see.
        """
        books.hooks = self._hooks
        for book in books if self.sequence_floor and self._hooks else ():
            book.account.sequence = max(book.account.sequence or 0, self.sequence_floor)
        if self._allowances and (used or self._hooks):
            await self._allowances.look_up(connection, books)
            for account in used:
                self._allowances.post(books[account])

    async def catch_up(self, account_ids: Sequence[str], alone: bool = False) -> list[Account]:
        async with limited(self._pool, alone=alone) as connection:
            books = await self.lock(connection, account_ids)
            changed = await books.save()
        self._announcer.announce(changed)
        return [books[account_id].account for account_id in account_ids]

    def hold(self, hold_id: UUID) -> Awaitable[Hold]:
        return self._holds.submit(hold_id)

    async def up_to_date(self, hold: Hold) -> Hold:
        """Return the hold with its current status, first posting its timeout if that is due."""
        if hold.status != "active" or hold.expires_at > self._clock.now():
            return hold
        await self.account(hold.account)
        return await self.hold(hold.id)

    async def reserve(self, command: PlaceHold) -> Hold:
        hold = await self.run(command)
        self._just_held[hold.id] = hold
        if len(self._just_held) > _HOLDS_KEPT:
            self._just_held.popitem(last=False)
        return hold

    async def hold_as_made(self, hold_id: UUID) -> Hold:
        """Get a hold for its account, amount and meter. Its status may be stale.

        A hold that this process placed recently is served from memory the first time, which saves a query.
        """
        return self._just_held.pop(hold_id, None) or await self.hold(hold_id)

    @overload
    async def run(self, command: Spend | UndoSpend | GrantCredits | GrantBonus | CaptureHold) -> Entry: ...
    @overload
    async def run(self, command: PlaceHold | ExtendHold | ReleaseHold) -> Hold: ...
    @overload
    async def run(self, command: ApplyExpiries | CloseAccount | ReopenAccount) -> Account: ...
    async def run(self, command: Command) -> Answer:
        return await self._queues.submit(command)

    async def spend_many(self, spends: Sequence[Spend]) -> list[Entry | Exception]:
        """Returns an entry or an error for each spend. One account's spends are made in the order given."""
        return cast(list[Entry | Exception], await self._queues.submit_many(spends))

    async def close(self) -> None:
        await self._reads.close()
        await self._holds.close()
        if self._has_no_plan:
            await self._has_no_plan.close()
        await self._queues.close()
