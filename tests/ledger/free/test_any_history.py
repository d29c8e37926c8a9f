"""Any history of free and expiring credits leaves the grants that an independent model says."""

import asyncio
import tomllib
from contextlib import AsyncExitStack
from datetime import datetime
from math import inf
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from services.sandbox.model import State
from shared.admin.audit import audit
from shared.ledger import movements
from shared.ledger.model import Grant
from tests.ledger.free.conftest import FREE
from tests.support.billing import DAY, HOUR, write_catalog
from tests.support.model import MILLION
from tests.support.model_grants import Wallet, end_of_month
from tests.support.world import open_world
from workers.jobs import expire_credits

OFFERS = tomllib.loads(FREE)
STEPS = (
    *["wait"] * 3,
    *["spend", "claim", "hold", "undo"] * 2,
    "capture",
    "release",
    "overdraw",
    "give",
    "buy",
    "read",
)


class Run:
    """Each step is done to creditd and to the model. No amount in the model comes from an answer."""

    def __init__(self, world, random):
        self.world, self.random, self.wallet = world, random, Wallet(OFFERS["allowance"]["credits"])
        self.holds, self.spends = {}, {}  # the model's, by creditd's id

    async def play(self, steps):
        world, wallet = self.world, self.wallet
        await world.forget()
        world.stripe.state, world.clock.offset_s, world._taken = State(), 0, 0
        wallet.wait_until(world.clock.unix())
        for step in (*steps, "read"):
            await getattr(self, step)()
            if self.random.random() < 0.5:  # not always, as looking posts the expiries that are due
                found = await world.runtime.ledger.account("user:u1")
                expected = (wallet.balance * MILLION, wallet.held * MILLION, wallet.deficit * MILLION)
                assert (found.balance, found.held, found.deficit) == expected
        assert -sum(int(amount) for kind, amount in await world.entries() if kind == "expiration") == wallet.lapsed
        assert (await audit(world.pool)).differences == []

    async def _use(self, path, status=200, **body):
        self.wallet.use()
        answer = await self.world.as_service(path, {"user_id": "u1", **body})
        assert answer.status_code == status, answer.text
        return answer.json()

    def _amount(self):
        self.wallet.use()
        available = self.wallet.available
        return self.random.choice([available, available + 1, *[self.random.randint(0, available)] * 4]) or 1

    async def wait(self):
        """Often to the very second of an expiry, or to the one before it."""
        now, random = self.wallet.now, self.random
        edges = [end_of_month(now), *(each.expires_at for each in self.wallet.lots + self.wallet.holds)]
        edge = min(each for each in edges if each > now)
        until = random.choice([edge, edge, edge - 1, now + random.choice([HOUR, 10 * DAY, 70 * DAY])])
        self.world.stripe.advance(until - now)
        self.wallet.wait_until(until)
        if random.random() < 0.3:
            await expire_credits(self.world.runtime)

    async def read(self):
        self.wallet.use()
        shown = [
            (int(left), datetime.fromisoformat(at).timestamp() if at else inf) for left, at in await self.world.grants()
        ]
        assert shown == [(lot.left, lot.expires_at) for lot in self.wallet.live]

    async def claim(self):
        name, bonus = self.random.choice(list(OFFERS["bonuses"].items()))
        await self._use("/bonuses", bonus=name)
        self.wallet.claim(name, bonus)

    async def give(self):
        amount, lasts_s = self.random.randint(1, 80), self.random.choice([None, HOUR, 3 * DAY, 30 * DAY])
        await self.world.give(amount, lasts_s)
        self.wallet.add(amount, self.wallet.now + (lasts_s or inf))

    async def buy(self):
        pack = self.random.choice(list(OFFERS["packs"].values()))
        metadata = {"creditd_credits": str(pack["credits"]), "creditd_expires_days": str(pack["expires_days"])}
        self.world.stripe.buy(metadata=metadata | {"creditd_account": "user:u1"})
        await self.world.process(self.world.take_events())
        self.wallet.add(pack["credits"], self.wallet.now + pack["expires_days"] * DAY)

    async def spend(self):
        if (amount := self._amount()) > self.wallet.available:
            await self._use("/spend", 402, amount=amount)
        else:
            entry = await self._use("/spend", amount=amount)
            self.spends[entry["id"]] = self.wallet.spend(amount)

    async def overdraw(self):
        amount = self._amount() + self.random.randint(0, 150)
        await self._use("/spend", amount=amount, overdraw=True)
        self.wallet.spend(amount)

    async def undo(self):
        left = {entry: sum(part for _, part in parts) for entry, parts in self.spends.items()}
        if entries := [entry for entry in left if left[entry]]:
            entry = self.random.choice(entries)
            amount = self.random.choice([left[entry], self.random.randint(1, left[entry])])
            await self._use(f"/spends/{entry}/undo", amount=amount)
            self.spends[entry] = self.wallet.give_back(self.spends[entry], amount)

    async def hold(self):
        amount, lasts_s = self._amount(), self.random.choice([HOUR, 7 * DAY, 7 * DAY])
        if amount > self.wallet.available:
            await self._use("/holds", 402, amount=amount)
        else:
            hold = await self._use("/holds", 201, amount=amount, expires_in=lasts_s)
            self.holds[hold["id"]] = self.wallet.hold(amount, self.wallet.now + lasts_s)

    async def capture(self):
        for hold_id, hold in self._active_holds()[:1]:
            amount = self.random.randint(1, hold.amount)
            entry = await self._use(f"/holds/{hold_id}/capture", amount=amount)
            self.spends[entry["id"]] = self.wallet.end_hold(hold, amount)

    async def release(self):
        for hold_id, hold in self._active_holds()[-1:]:
            await self._use(f"/holds/{hold_id}/release")
            self.wallet.end_hold(hold, 0)

    def _active_holds(self):
        return [(hold_id, hold) for hold_id, hold in self.holds.items() if hold in self.wallet.holds]


@pytest.fixture(scope="module")
def play(stores, tmp_path_factory):
    stack, catalog = AsyncExitStack(), write_catalog(tmp_path_factory.mktemp("free"), FREE)
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        world = runner.run(stack.enter_async_context(open_world(stores, CREDITD_CATALOG=catalog)))
        yield lambda seed, steps: runner.run(Run(world, Random(seed)).play(steps))
        runner.run(world.forget())
        runner.run(stack.aclose())


@given(seed=st.integers(0, 2**32))
def test_any_history_of_free_and_expiring_credits_matches_the_model_exactly(play, seed):
    play(seed, Random(seed).choices(STEPS, k=30))


@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [
        (movements, "_order_fields", lambda grant: (grant.id,)),  # the oldest is spent first
        (Grant, "expired_by", lambda grant, now: grant.expires_at is not None and grant.expires_at < now),
    ],
)
def test_the_proof_fails_when_a_rule_is_broken(play, monkeypatch, owner, name, broken):
    monkeypatch.setattr(owner, name, broken)

    def prove():
        for seed in range(60):
            play(seed, Random(seed).choices(STEPS, k=30))

    with pytest.raises(AssertionError):
        prove()
