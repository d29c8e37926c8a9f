"""The proof: any billing history, delivered in any order, comes to what an independent model says."""

import asyncio
from collections import Counter
from contextlib import AsyncExitStack
from random import Random
from uuid import uuid4

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from services.sandbox.model import State
from shared.errors import Conflict, TooFewCredits
from shared.idempotency import Attempt
from shared.ledger.audit import audit
from shared.ledger.commands import Capture, Release, Reserve, Spend
from shared.ledger.model import Cause
from shared.payments import reversals
from shared.subscriptions import state
from tests.support.billing import DAY
from tests.support.history import STRIPE_ACTIONS, History
from tests.support.model import PLANS
from tests.support.world import copy_of, open_world

ACCOUNTS = ["user:u1", "org:7"]
ROLLOVER_PRICES = [price for price, (_, plan) in PLANS.items() if plan.get("rollover")]
APP_ACTIONS = ("spend", "spend", "hold", "capture", "release")
STEPS = (*STRIPE_ACTIONS, *APP_ACTIONS, *["wait"] * 4, "appeal")


class Run:
    """Stripe's events pile up undelivered until the app acts, as spends count in their real order."""

    def __init__(self, world, random, prices):
        self.world, self.random, self.expiring = world, random, prices != ROLLOVER_PRICES
        self.history = History(world.stripe, random, ACCOUNTS, prices)
        self.spent, self.holds, self.delivered = Counter(), [], []

    async def play(self, steps):
        world = self.world
        await world.forget()
        world.stripe.state, world.clock.offset_s, world._taken = State(), 0, 0
        world.stripe._random.seed(0)
        world.stripe.tick()
        for step in ("change_shape", "subscribe", "buy", *steps):
            if step in APP_ACTIONS or step == "appeal":  # Stripe cannot say what came before an appeal
                await self.deliver_and_check()
            if step in APP_ACTIONS:
                await self.use_credits(step)
            else:
                self.history.act(step)
        await self.deliver_and_check()
        assert (await audit(world.pool)).differences == []

    async def deliver_and_check(self):
        world, random = self.world, self.random
        self.delivered += (events := world.take_events())
        repeats = random.sample(self.delivered, min(len(self.delivered), len(events) // 3))
        events += [random.choice([event, copy_of(event)]) for event in repeats]
        random.shuffle(events)
        while events:  # two workers at a time, with batches of any size
            one, two = random.choice([1, 1, 2, 5, 30]), random.choice([0, 1, 3, 10])
            await asyncio.gather(world.process(events[:one]), world.process(events[one : one + two]))
            del events[: one + two]
            if random.random() < 0.3:
                await world.sweep()
        await world.sweep()
        assert await world.unsettled() == []
        worth, subscriptions = self.history.model.worth(), self.history.model.subscriptions()
        for account in ACCOUNTS:
            await self.check(account, worth[account], subscriptions.get(account))

    async def check(self, account_id, worth, subscription):
        world = self.world
        account = await world.runtime.desk.account(account_id)
        held = sum(hold.amount for hold in self.active_holds() if hold.account == account_id)
        # Which credits lapse depends on what had arrived by each spend. That none appear or vanish does not.
        lapsed = await world.pool.fetchval("SELECT coalesce(sum(lapsed), 0) FROM grants WHERE account = $1", account_id)
        assert self.expiring or lapsed == 0
        free = worth - self.spent[account_id] - int(lapsed) - held
        assert (account.balance, account.held, account.deficit) == (max(0, free) + held, held, max(0, -free))
        for (expires_at,) in await world.pool.fetch(
            "SELECT expires_at FROM grants WHERE is_open AND account = $1", account_id
        ):
            assert expires_at is None or 0 < (expires_at - world.clock.now()).total_seconds() <= 32 * DAY
        current = state.current(await state.subscriptions_of(world.pool, account_id))
        assert (current and (current.plan, current.state.status, current.ends_with_period)) == subscription

    def active_holds(self):
        return [hold for hold in self.holds if hold.expires_at > self.world.clock.now()]

    async def use_credits(self, action):
        desk, random = self.world.runtime.desk, self.random
        account = random.choice(ACCOUNTS)
        available = (await desk.account(account)).available
        amount = random.choice([available, available + 1, random.randint(0, available)]) or 1
        attempt = Attempt.of(account, action, uuid4().hex, amount)
        if action in ("spend", "hold"):
            command = (
                Spend(account, attempt, amount, Cause(""))
                if action == "spend"
                else Reserve(account, attempt, amount, 7 * DAY)
            )
            if amount > available:
                with pytest.raises(TooFewCredits):
                    await desk.run(command)
            elif action == "spend":
                await desk.run(command)
                self.spent[account] += amount
            else:
                self.holds.append(await desk.run(command))
        elif self.holds:
            timed_out = self.holds[-1] not in self.active_holds()
            hold = self.holds.pop()
            capture = Capture(hold.account, hold.id, random.randint(1, hold.amount))
            if action == "release":
                await desk.run(Release(hold.account, hold.id))
            elif timed_out:
                with pytest.raises(Conflict):
                    await desk.run(capture)
            else:
                await desk.run(capture)
                self.spent[hold.account] += capture.amount


@pytest.fixture(scope="module")
def play(stores):
    stack = AsyncExitStack()
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        world = runner.run(stack.enter_async_context(open_world(stores)))
        yield lambda seed, steps, prices: runner.run(Run(world, Random(seed), prices).play(steps))
        runner.run(world.forget())
        runner.run(stack.aclose())


histories = given(seed=st.integers(0, 2**32), steps=st.lists(st.sampled_from(STEPS), min_size=10, max_size=40))


@histories
def test_any_history_of_credits_that_never_expire_matches_the_model_exactly(play, seed, steps):
    play(seed, steps, ROLLOVER_PRICES)


@histories
def test_any_history_of_expiring_plans_accounts_for_every_credit(play, seed, steps):
    play(seed, steps, list(PLANS))


@pytest.mark.parametrize(
    ("module", "name", "broken"),
    [
        (reversals, "_FINAL", frozenset()),  # a late snapshot revives a failed refund
        (reversals, "COUNTS", reversals.COUNTS | {"won"}),
        (state, "_position", lambda subscription: (0, -subscription.as_of)),  # the older snapshot wins
    ],
)
def test_the_proof_fails_when_a_rule_is_broken(play, monkeypatch, module, name, broken):
    monkeypatch.setattr(module, name, broken)

    @settings(phases=[Phase.generate], max_examples=300, report_multiple_bugs=False)
    @histories
    def prove(seed, steps):
        play(seed, steps, ROLLOVER_PRICES)

    with pytest.raises((AssertionError, ExceptionGroup)):
        prove()
