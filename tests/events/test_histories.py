"""The proof: any billing history, delivered in any order, comes to what an independent model says."""

import asyncio
from collections import Counter
from contextlib import AsyncExitStack
from datetime import date
from random import Random
from uuid import uuid4

import pytest
from hypothesis import given
from hypothesis import strategies as st

from services.sandbox.model import State
from shared.admin.audit import audit
from shared.core.errors import Conflict, TooFewCredits
from shared.ledger.commands import CaptureHold, PlaceHold, ReleaseHold, Spend, UndoSpend
from shared.ledger.model import Cause
from shared.payments import reversals
from shared.postgres.idempotency import IdempotencyKey
from shared.subscriptions import expiry
from shared.subscriptions import model as state
from shared.subscriptions.store import subscriptions_of
from shared.usage.store import usage_of
from tests.support.billing import DAY
from tests.support.history import STRIPE_ACTIONS, History
from tests.support.model import MILLION, PLANS
from tests.support.reports import open_books, totals
from tests.support.world import copy_of, open_world

ACCOUNTS = ["user:u1", "org:7"]
ROLLOVER_PRICES = [price for price, (_, plan) in PLANS.items() if plan.get("rollover")]
APP_ACTIONS = ("spend", "spend", "hold", "capture", "release", "overdraw", "overrun", "undo", "undo")
STEPS = (*STRIPE_ACTIONS, *APP_ACTIONS, *["wait"] * 4, "appeal")
EXPIRING_PRICES = [price for price in PLANS if price not in ROLLOVER_PRICES]
CALENDAR_STEPS = (
    *["renew", "settle_debit", "spend"] * 3,
    *["change_trial", "change_plan", "subscribe"] * 2,
    *["toggle_card", "toggle_pause", "cancel", "hold"],
)


class Run:
    """Stripe's events pile up undelivered until the app acts, as spends count in their real order."""

    def __init__(self, world, random, prices):
        self.world, self.random, self.expiring = world, random, prices != ROLLOVER_PRICES
        self.history = History(world.stripe, random, ACCOUNTS, prices)
        self.spent, self.holds, self.delivered = Counter(), [], []
        self.left = {}  # each spend, and how much of it has not been undone

    async def play(self, steps):
        world = self.world
        await world.forget()
        world.stripe.state, world.clock.offset_s, world._taken = State(), 0, 0
        world.stripe._random.seed(0)
        world.stripe.tick()
        await open_books(world)
        for step in ("change_shape", "subscribe", "buy", *steps):
            if step in APP_ACTIONS or step == "appeal":  # Stripe cannot say what came before an appeal
                await self.deliver_and_check()
            if step in APP_ACTIONS:
                await self.use_credits(step)
            else:
                self.history.act(step)
        await self.deliver_and_check()
        await self.check_report()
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
        await self.check_expiries()

    async def check_report(self):
        """Once every hold has ended, every month has begun and every credit is spent, nothing is owed."""
        world = self.world
        before = await totals(world)
        world.clock.advance(400 * DAY)
        await world.sweep()
        for account in ACCOUNTS:
            left = (await world.runtime.ledger.account(account)).available
            await self.run(Spend(account, IdempotencyKey.of(account, "spend", uuid4().hex, None), left, Cause("")))
        after = await totals(world)
        assert after == (before.sold, before.refunded, before.earned + before.liability, 0)

    async def check_expiries(self):
        """Credits that came after their month was over have joined a later one, which may not be billed yet."""
        now, expiries = self.world.clock.unix(), self.history.model.expiries()
        for subscription, month, good_until, expires_at in await self.world.pool.fetch(
            """SELECT subscription, month, good_until, extract(epoch FROM expires_at)::bigint
               FROM grants JOIN invoices ON invoices.id = source WHERE expires_at IS NOT NULL"""
        ):
            if (subscription, good_until) in expiries:
                assert max(now, expires_at) in {max(now, due) for due in expiries[subscription, good_until]}
            else:
                assert (good_until != month, expires_at >= min(now, good_until)) == (True, True)

    async def check(self, account_id, worth, subscription):
        world = self.world
        account = await world.runtime.ledger.account(account_id)
        held = sum(hold.amount for hold in self.active_holds() if hold.account == account_id)
        # Which credits lapse depends on what had arrived by each spend. That none appear or vanish does not.
        lapsed = await world.pool.fetchval("SELECT coalesce(sum(lapsed), 0) FROM grants WHERE account = $1", account_id)
        assert self.expiring or lapsed == 0
        free = worth - self.spent[account_id] - int(lapsed) - held
        assert (account.balance, account.held, account.deficit) == (max(0, free) + held, held, max(0, -free))
        used = await usage_of(world.pool, account_id, date.min, date.max, "day")
        assert sum(day.amount for day in used) == self.spent[account_id]
        current = state.current(await subscriptions_of(world.pool, account_id))
        assert (current and (current.plan, current.state.status, current.ends_with_period)) == subscription

    def active_holds(self):
        return [hold for hold in self.holds if hold.expires_at > self.world.clock.now()]

    async def use_credits(self, action):
        random = self.random
        account = random.choice(ACCOUNTS)
        available = (await self.world.runtime.ledger.account(account)).available
        amount = random.choice([available, available + 1, random.randint(0, available)]) or 1
        attempt = IdempotencyKey.of(account, action, uuid4().hex, amount)
        if action == "spend":
            await self.run(Spend(account, attempt, amount, Cause("")), amount > available and TooFewCredits)
        elif action == "overdraw":
            await self.run(Spend(account, attempt, amount + random.randint(0, 500 * MILLION), Cause(""), True))
        elif action == "hold":
            await self.run(PlaceHold(account, attempt, amount, 7 * DAY), amount > available and TooFewCredits)
        elif action == "undo" and self.left:
            spend, left = random.choice(list(self.left.values()))
            amount = random.choice([left, left + 1, random.randint(0, left)]) or 1
            attempt = IdempotencyKey.of(spend.account, action, uuid4().hex, amount)
            await self.run(UndoSpend(spend.account, attempt, spend, amount), amount > left and Conflict)
        elif action != "undo" and self.holds:
            timed_out = self.holds[-1] not in self.active_holds()
            hold = self.holds.pop()
            if action == "release":
                await self.run(ReleaseHold(hold.account, hold.id))
            elif action == "capture":
                await self.run(
                    CaptureHold(hold.account, hold.id, random.randint(0, hold.amount)), timed_out and Conflict
                )
            else:
                await self.run(CaptureHold(hold.account, hold.id, random.randint(0, 2 * hold.amount), overdraw=True))

    async def run(self, command, refusal=None):
        """What is spent is counted from what was asked, and never from the answer."""
        if refusal:
            with pytest.raises(refusal):
                await self.world.runtime.ledger.run(command)
            return
        answer = await self.world.runtime.ledger.run(command)
        if isinstance(command, PlaceHold):
            self.holds.append(answer)
        elif isinstance(command, UndoSpend):
            self.spent[command.account] -= command.amount
            self.left[command.spend.id][1] -= command.amount
        elif not isinstance(command, ReleaseHold):
            self.spent[command.account] += command.amount
            self.left[answer.id] = [answer, command.amount]


@pytest.fixture(scope="module")
def play(stores):
    stack = AsyncExitStack()
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        world = runner.run(stack.enter_async_context(open_world(stores)))
        yield lambda seed, steps, prices: runner.run(Run(world, Random(seed), prices).play(steps))
        runner.run(world.forget())
        runner.run(stack.aclose())


def histories(steps):
    return given(seed=st.integers(0, 2**32), steps=st.lists(st.sampled_from(steps), min_size=10, max_size=40))


@histories(STEPS)
def test_any_history_of_credits_that_never_expire_matches_the_model_exactly(play, seed, steps):
    play(seed, steps, ROLLOVER_PRICES)


@histories(STEPS)
def test_any_history_of_expiring_plans_accounts_for_every_credit(play, seed, steps):
    play(seed, steps, list(PLANS))


@histories(CALENDAR_STEPS)
def test_any_history_of_renewals_and_trials_expires_each_month_when_the_model_does(play, seed, steps):
    play(seed, steps, EXPIRING_PRICES)


REVERSING = (("refund", "fail_refund", "dispute", "decide_dispute", "change_plan", "wait", "buy"), ROLLOVER_PRICES)
RENEWING = (CALENDAR_STEPS, EXPIRING_PRICES)


@pytest.mark.parametrize(
    ("module", "name", "broken", "kind"),
    [
        (reversals, "_FINAL", frozenset(), REVERSING),  # a late snapshot revives a failed refund
        (reversals, "COUNTS", reversals.COUNTS | {"won"}, REVERSING),
        (state, "_position", lambda subscription: (0, -subscription.as_of), REVERSING),  # the older snapshot wins
        (expiry, "COLLECTION_S", expiry.GRACE_S, RENEWING),
        (expiry, "_free_time", lambda *_: (), RENEWING),
    ],
)
def test_the_proof_fails_when_a_rule_is_broken(play, monkeypatch, module, name, broken, kind):
    monkeypatch.setattr(module, name, broken)
    actions, prices = kind

    def prove():
        for seed in range(300):
            play(seed, Random(seed).choices(actions, k=25), prices)

    with pytest.raises(AssertionError):
        prove()
