"""The ledger's front desk. Requests that arrive together share one query or one commit."""

from collections import OrderedDict
from collections.abc import Awaitable, Iterable, Sequence
from functools import partial
from typing import cast, overload
from uuid import UUID

from shared.core.batching import Batcher
from shared.core.clock import Clock
from shared.core.errors import Problem
from shared.ledger.allowance import Allowances
from shared.ledger.batch import Answer, Done, Turn
from shared.ledger.commands import (
    Award,
    Capture,
    CatchUp,
    Close,
    Command,
    Extend,
    Give,
    Release,
    Reopen,
    Reserve,
    Spend,
    Undo,
    Visit,
)
from shared.ledger.model import Account, Entry, Hold
from shared.ledger.queues import MAX_BATCH, Lanes
from shared.ledger.reads import find_accounts, find_holds
from shared.ledger.unit_of_work import Books, Follower
from shared.ledger.unlocked import Overtaken, UnlockedBooks
from shared.postgres.database import can_write_if, is_outage
from shared.postgres.isolation import briefly, limited
from shared.postgres.pool import Connection, Pool
from shared.redis.live import Announcer

_MOST_OVERTAKEN = 6  # then one batch in 64 is tried without locks
_HOLDS_KEPT = 2000


class Desk:
    def __init__(
        self,
        pool: Pool,
        clock: Clock,
        announcer: Announcer,
        allowances: Allowances | None = None,
        followers: Sequence[Follower] = (),
    ) -> None:
        self._pool = pool
        self._clock = clock
        self._announcer = announcer
        self._reads: Batcher[str, Account] = Batcher(partial(find_accounts, pool), limit=MAX_BATCH)
        self._holds: Batcher[UUID, Hold] = Batcher(partial(find_holds, pool), limit=MAX_BATCH)
        self._just_held: OrderedDict[UUID, Hold] = OrderedDict()
        self._allowances = allowances
        self._followers = followers
        self._overtaken = self._batches_to_lock = 0
        self._has_no_plan = allowances and Batcher(partial(allowances.have_no_plan, pool), limit=MAX_BATCH)
        self._lanes: Lanes[Command, Answer] = Lanes(pool, self._execute)

    async def account(self, account_id: str) -> Account:
        """The account as of now: what has fallen due is posted first, whether or not a sweep has run."""
        account = await self._reads.submit(account_id)
        if account.due_at and account.due_at <= self._clock.now():
            return await self.run(CatchUp(account_id))
        return account

    async def visit(self, account_id: str) -> Account:
        """The account as the app or the user sees it: with this period's allowance, if one is due."""
        account = await self.account(account_id)
        is_unclaimed = self._allowances and self._allowances.is_unclaimed(account, self._clock.now())
        if is_unclaimed and self._has_no_plan and await self._has_no_plan.submit(account_id):
            return await self.run(Visit(account_id))
        return account

    async def lock(self, connection: Connection, account_ids: Iterable[str]) -> Books:
        """Books that write notifications and top-ups too when they are saved. Every change goes through here."""
        return await self._prepared(connection, await Books.lock(connection, account_ids, self._clock), for_use=False)

    async def _prepared(self, connection: Connection, books: Books, *, for_use: bool) -> Books:
        books.followers = self._followers
        if self._allowances and (for_use or self._followers):
            await self._allowances.look_up(connection, books)
        return books

    async def catch_up(self, account_ids: Sequence[str], alone: bool = False) -> list[Account]:
        async with limited(self._pool, alone=alone) as connection:
            books = await self.lock(connection, account_ids)
            changed = await books.save()
        self._announcer.announce(changed)
        return [books[account_id].account for account_id in account_ids]

    async def holder_of(self, hold_id: UUID) -> str:
        return (await self.hold(hold_id)).account

    def hold(self, hold_id: UUID) -> Awaitable[Hold]:
        return self._holds.submit(hold_id)

    async def reserve(self, command: Reserve) -> Hold:
        hold = await self.run(command)
        self._just_held[hold.id] = hold
        if len(self._just_held) > _HOLDS_KEPT:
            self._just_held.popitem(last=False)
        return hold

    async def hold_as_made(self, hold_id: UUID) -> Hold:
        """For its account, amount and meter, not its status. The first time, one that was made here needs no query."""
        return self._just_held.pop(hold_id, None) or await self.hold(hold_id)

    @overload
    async def run(self, command: Spend | Undo | Give | Award | Capture) -> Entry: ...
    @overload
    async def run(self, command: Reserve | Extend | Release) -> Hold: ...
    @overload
    async def run(self, command: CatchUp | Close | Reopen) -> Account: ...
    async def run(self, command: Command) -> Answer:
        return await self._lanes.submit(command)

    async def spend_many(self, spends: Sequence[Spend]) -> list[Entry | Exception]:
        """Each one's entry or error. One account's spends are made in the order given."""
        return cast(list[Entry | Exception], await self._lanes.submit_many(spends))

    async def close(self) -> None:
        await self._reads.close()
        await self._holds.close()
        if self._has_no_plan:
            await self._has_no_plan.close()
        await self._lanes.close()

    async def _execute(self, alone: bool, commands: Sequence[Command]) -> list[Answer | Problem]:
        turn = Turn(commands)
        done = None if alone or not can_write_if(self._pool) else await self._execute_unlocked(turn)
        if done is None:
            async with limited(self._pool, alone=alone) as connection:
                done = await self._take(connection, await Books.lock(connection, turn.accounts, self._clock), turn)
        self._announcer.announce(done.changed)
        return done.answers

    async def _execute_unlocked(self, turn: Turn) -> Done | None:
        """None if it takes locks after all. While other processes keep getting in between, this is seldom tried."""
        if self._batches_to_lock:
            self._batches_to_lock -= 1
            return None
        try:
            async with briefly(self._pool) as connection:
                books = await UnlockedBooks.read(connection, turn.accounts, turn.attempts, turn.holds, self._clock)
                done = await self._take(connection, books, turn)
        except Overtaken:
            self._batches_to_lock, self._overtaken = 2**self._overtaken - 1, min(self._overtaken + 1, _MOST_OVERTAKEN)
            return None
        except Exception as error:  # an account is new; or reads on both sides of another's commit did not fit
            if is_outage(error):
                raise
            return None
        self._overtaken = max(0, self._overtaken - 1)
        return done

    async def _take(self, connection: Connection, books: Books, turn: Turn) -> Done:
        await self._prepared(connection, books, for_use=True)
        if self._allowances:
            for account in turn.used:
                self._allowances.post(books[account])
        return await turn.take(connection, books)
