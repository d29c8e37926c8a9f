"""The second proof: any billing history, delivered in any order, leaves the credits that its money paid for."""

import asyncio
from contextlib import AsyncExitStack
from fractions import Fraction
from random import Random
from uuid import uuid4

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shared.admin.audit import audit
from shared.ledger.commands import Spend, UndoSpend
from shared.ledger.model import Cause
from shared.postgres.idempotency import IdempotencyKey
from tests.support.billing import DAY, Stripe
from tests.support.money import ACCOUNTS, CATALOG_PATH, PRICES, STEPS, Story, UnitOfWork
from tests.support.release import RELEASES
from tests.support.reports import open_books, totals
from tests.support.world import StoppedClock, copy_of, open_world


async def deliver(world, random, events, earlier):
    repeats = random.sample(earlier, min(len(earlier), len(events) // 3))
    events = events + [random.choice([event, copy_of(event)]) for event in repeats]
    random.shuffle(events)
    while events:  # two workers at a time, with batches of any size
        one, two = random.choice([1, 2, 5, 30, 30]), random.choice([0, 1, 3, 10])
        await asyncio.gather(world.process(events[:one]), world.process(events[one : one + two]))
        del events[: one + two]
        if random.random() < 0.3:
            await world.sweep()
    await world.sweep()


async def credits_held(world):
    accounts = [await world.runtime.ledger.account(account) for account in ACCOUNTS]
    return Fraction(sum(account.balance - account.deficit for account in accounts), 10**6)


class App:
    """Spends whatever the balance, and undoes some of it. What it has used and what is left make up the whole."""

    def __init__(self, world, random):
        self.ledger, self.random, self.left = world.runtime.ledger, random, []

    @property
    def used(self):
        return sum(credits for _, credits in self.left)

    async def act(self):
        random, chance = self.random, self.random.random()
        if chance < 0.2:
            account, credits = random.choice(ACCOUNTS), random.randint(1, 3000)
            spend = Spend(account, self._attempt(account), credits * 10**6, Cause(""), overdraw=True)
            self.left.append([await self.ledger.run(spend), credits])
        elif chance < 0.35 and self.used:
            entry, left = spent = random.choice([each for each in self.left if each[1]])
            credits = random.choice([left, random.randint(1, left)])
            await self.ledger.run(UndoSpend(entry.account, self._attempt(entry.account), entry, credits * 10**6))
            spent[1] -= credits

    def _attempt(self, account):
        return IdempotencyKey.of(account, "any", uuid4().hex, None)


async def check_report(world, books, due, app):
    """`earned` balances the report by definition, so each figure is also held against Stripe's records or the app's."""
    report, (least, most) = await totals(world), books.kept()
    assert report.sold == books.sold()
    assert least <= report.sold - report.refunded <= most
    assert 0 <= report.liability <= max(0, report.sold - report.refunded)
    accounts = [await world.runtime.ledger.account(account) for account in ACCOUNTS]
    if books.each_credit_cost_a_cent() and not due.unbounded:
        owed_by_customer = Fraction(sum(account.deficit for account in accounts), 10**6)
        assert abs(report.earned - (app.used - owed_by_customer)) <= 2 * due.rounding + 1


async def check(world, seed, steps):
    await world.forget()
    story, random, undelivered = Story(world.stripe, seed, steps), Random(seed), []
    app = App(world, random)
    await open_books(world)
    for events in story:
        undelivered += events
        await app.act()
        if random.random() < 0.15:  # so that some months are released before the news that changes them
            await deliver(world, random, undelivered, world.stripe.events)
            undelivered = []
            await totals(world)
    await deliver(world, random, undelivered, world.stripe.events)

    credits, due = await credits_held(world) + app.used, story.due()
    assert due.allows(credits), f"the customer has {float(credits):.2f} credits, and the money says {due}"
    await check_report(world, UnitOfWork(world.stripe, story.history.customer), due, app)
    assert await world.unsettled() == []
    assert (await audit(world.pool)).differences == []


@pytest.fixture
def play(stores):
    stack = AsyncExitStack()
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        world = runner.run(stack.enter_async_context(open_world(stores, CREDITD_CATALOG=str(CATALOG_PATH))))
        yield lambda seed, steps: runner.run(check(world, seed, steps))
        runner.run(world.forget())
        runner.run(stack.aclose())


@given(seed=st.integers(0, 2**32), steps=st.lists(st.sampled_from(STEPS), min_size=10, max_size=40))
def test_any_history_leaves_the_credits_that_were_paid_for(play, seed, steps):
    play(seed, steps)


async def test_the_first_releases_rules_fail_it(stores):
    async with open_world(stores, CREDITD_CATALOG=str(CATALOG_PATH)) as world:
        verdicts = []
        with RELEASES[0].pipeline() as released:
            for seed in range(12):
                await world.forget()
                story = Story(world.stripe, seed, Random(seed).choices(STEPS, k=25))
                events = [event for step in story for event in step]
                await released.apply(world.environment, events, world.clock.now(), batch_size=50, skip_waits=True)
                verdicts.append(story.due().allows(await credits_held(world)))
        assert set(verdicts) == {True, False}
        await world.forget()


@pytest.fixture
def stripe():
    stripe = Stripe("http://sandbox.example", StoppedClock(), seed=1)
    stripe.prices |= PRICES
    return stripe


def test_most_histories_have_an_upper_bound_too(stripe):
    dues = []
    for seed in range(60):
        story = Story(stripe, seed, Random(seed).choices(STEPS, k=25))
        list(story)
        dues.append(story.due())
    assert all(due.least <= due.most for due in dues)
    assert sum(not due.unbounded for due in dues) > 0.6 * len(dues)


def bounds(stripe, subscription):
    due = UnitOfWork(stripe, stripe.state.records[subscription].customer).due()
    return due.least, None if due.unbounded else due.most


@pytest.mark.parametrize(
    ("refund_cents", "clear", "expected"),
    [(1000, True, (2000, 2000)), (1400, True, (1600, 1600)), (1000, False, (1000, 2000)), (3000, False, (-1000, None))],
)
def test_what_money_says_of_a_refunded_downgrade(stripe, refund_cents, clear, expected):
    subscription = stripe.subscribe("price_cent_pro_month")
    payment = stripe.latest_payment(subscription)
    stripe.advance(14 * DAY)
    stripe.change_plan(subscription, "price_cent_starter_month")
    stripe.refund(payment, refund_cents)
    if clear:
        stripe.clear_balance(stripe.state.records[subscription].customer)
    assert bounds(stripe, subscription) == expected


def test_what_money_says_of_a_credit_note_before_payment(stripe):
    subscription = stripe.subscribe("price_cent_pro_month")
    stripe.fail_renewals(subscription, True)
    stripe.advance(28 * DAY)
    stripe.credit_note(stripe.state.records[subscription].latest_invoice, 2000)
    stripe.fail_renewals(subscription, False)
    assert bounds(stripe, subscription) == (6000, 6000)
    stripe.refund(stripe.latest_payment(subscription))
    assert bounds(stripe, subscription) == (3000, 3000)
