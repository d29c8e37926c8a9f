"""Random histories of spends, rules, cards and time, in which workers die and answers and webhooks are lost.

They are judged by what Stripe did to the cards, and by nothing that creditd says of itself.
"""

import asyncio
import os
from collections import Counter
from contextlib import suppress
from contextvars import ContextVar
from itertools import pairwise
from random import Random

import pytest

from services.sandbox.model import Charge
from shared.core.clock import from_unix
from shared.flows.topups.charging import charge_top_ups
from shared.gateway import calls
from tests.support.billing import DAY, HOUR
from tests.support.top_ups import SETTINGS, Topper

pytestmark = [pytest.mark.settings(**SETTINGS), pytest.mark.catalog("[top_up]")]

# Each history has a temper, or few would get as far as a cap or a third decline: its cards, and how long it waits.
TEMPERS = (
    (["ok"], [1, 61, 61, 61, 301]),
    (["insufficient_funds"], [61, HOUR, DAY, 2 * DAY]),
    (
        ["ok", "insufficient_funds", "stolen_card", "authentication_required", "requires_action", "processing"],
        [61, 301, HOUR, DAY, 9 * DAY],
    ),
)
SEEDS = range(*map(int, os.environ.get("TOP_UP_SEEDS", "0:12").split(":")))
CALLS = 11  # to Stripe, in a worker's longest turn


class Died(BaseException):
    """Nothing catches this, so no code runs after it, as none does after SIGKILL."""


@pytest.fixture
def crash(monkeypatch):
    """`crash(runtime, n)` runs a worker that dies at its nth moment: 0 is before its first call, and 1 after it."""
    make_call, left = calls.make_call, ContextVar("moments", default=None)

    def moment():
        if (moments := left.get()) is not None and next(moments, None) is None:
            raise Died

    async def mortal(name, call):
        try:
            moment()
        except Died:
            call.close()
            raise
        try:
            return await make_call(name, call)
        finally:
            moment()

    async def work(runtime, moments):
        token = left.set(iter(range(moments)))
        with suppress(Died):
            await charge_top_ups(runtime)
        left.reset(token)

    monkeypatch.setattr(calls, "make_call", mortal)
    return work


@pytest.mark.parametrize("card", ["ok", "insufficient_funds"])
@pytest.mark.parametrize("away_s", [61, 2 * DAY], ids=["a minute", "two days"])
async def test_a_worker_dies_at_each_step(world, crash, card, away_s):
    for moments in range(2 * CALLS + 1):
        await world.give(100, user_id=f"u{moments}")
        await (ann := Topper(world, f"u{moments}")).agree(card)
        await ann.spend(60)
        await crash(world.runtime, moments)
        world.take_events()  # and every webhook is lost
        for seconds in (away_s, HOUR, DAY, DAY):
            world.stripe.advance(seconds)
            await charge_top_ups(world.runtime)
        outcome = ann.attempts, [invoice.status for invoice in ann.invoices], await world.balance(ann.account)
        assert outcome == ((["succeeded"], ["paid"], "140") if card == "ok" else (["failed"] * 3, ["void"], "40")), (
            moments
        )


class Story:
    def __init__(self, world, crash, workers, seed):
        self.world, self.stripe, self.crash, self.workers, self.random = (
            world,
            world.stripe,
            crash,
            workers,
            Random(seed),
        )
        self.ann = Topper(world, org="acme")
        self.cards, self.waits_s = TEMPERS[seed % len(TEMPERS)]
        self.spent = self.refunded = 0
        self.ended = []  # cards whose consent has ended, each with its number of attempts then
        self.by_hand = set()  # invoices that the customer paid
        self.late = []  # events

    async def spend(self):
        amount = self.random.randint(20, 120)
        answers = await asyncio.gather(*(self.ann.spend(amount, overdraw=self.random.random() < 0.3) for _ in range(2)))
        self.spent += amount * sum(answer.is_success for answer in answers)

    async def work(self):
        async def one(runtime):
            await self.crash(runtime, self.random.choice([1000, self.random.randrange(2 * CALLS)]))

        async def overtake(runtime):  # as if the first had frozen past its lease
            await asyncio.sleep(self.random.random() / 20)
            await self.world.pool.execute("UPDATE top_ups SET due_at = 'epoch' WHERE due_at IS NOT NULL")
            await one(runtime)

        def lose_a_later_answer(_request):
            if self.random.random() < 0.08:
                self.stripe.lose_next()

        self.stripe.after_call = lose_a_later_answer
        await asyncio.gather(one(self.workers[0]), overtake(self.workers[1]))
        self.stripe.after_call = None
        self.stripe.losses.clear()

    async def wait(self):
        self.stripe.advance(self.random.choice(self.waits_s))
        await self.work()

    async def hear(self):
        """Some events now, some twice, and the rest only when catch-up brings them."""
        self.late += self.world.take_events()
        await self.world.deliver(self.random.sample(self.late, self.random.randint(0, min(8, len(self.late)))))

    async def change_card(self):
        self.ann.set_card(self.random.choice(self.cards))

    async def attend_to_invoices(self):
        for invoice in self.ann.invoices:
            if invoice.status == "open" and "pending" in self.ann.attempts:
                self.stripe.settle_invoice(invoice.id, self.random.random() < 0.5)
            elif invoice.status == "open" and invoice.attempts:
                self.stripe.pay_hosted(invoice.id)
                self.by_hand.add(invoice.id)

    async def refund(self):
        for invoice in self.ann.invoices[-1:]:
            if (
                invoice.status == "paid"
                and not self.stripe.retrieve(
                    self.stripe.retrieve(intent := self.stripe.payment_intent_of(invoice.id))["latest_charge"]
                )["refunded"]
            ):
                self.stripe.refund(intent)
                self.refunded += 100

    async def end(self):
        await self.world.as_admin(
            "DELETE", self.random.choice(["/api/v1/credits/top-up?orgId=acme", "/api/v1/admin/orgs/acme/members/u1"])
        )
        self.ended += [(card, len(self.stripe.attempts_on(card))) for card in self.ann.cards]
        for step in (self.spend, self.spend, self.wait, self.wait):
            await step()

    async def agree(self):
        await self.world.as_admin("PUT", "/api/v1/admin/orgs/acme/members/u1", {"billing": True})
        if url := (await self.ann.put())["url"]:
            self.late += self.world.take_events()
            await self.ann.save_card(url, self.random.choice(self.cards))

    async def play(self):
        await self.agree()
        steps = {
            self.spend: 7,
            self.wait: 10,
            self.work: 2,
            self.hear: 3,
            self.change_card: 2,
            self.attend_to_invoices: 1,
            self.refund: 1,
            self.end: 1,
            self.agree: 2,
        }
        steps = {step: weight for step, weight in steps.items() if weight > 3 or self.random.random() < 0.6}
        for step in self.random.choices(list(steps), list(steps.values()), k=40):
            await step()
        await self.world.deliver(self.late + self.world.take_events())

    async def judge(self):
        paid = [invoice for invoice in self.ann.invoices if invoice.status == "paid"]
        charges = [
            each
            for each in self.stripe.state.records.values()
            if isinstance(each, Charge) and each.status == "succeeded"
        ]
        assert [charge.amount_cents for charge in charges] == [1500] * len(paid)
        balance, deficit = map(int, await self.world.standing("org:acme"))
        assert balance - deficit == 100 * len(paid) - self.refunded - self.spent

        began = sorted(invoice.created for invoice in self.ann.invoices if invoice.status != "draft")
        assert all(later - earlier >= 300 for earlier, later in pairwise(began))
        attempts = [attempt for card in self.ann.cards for attempt in self.stripe.attempts_on(card)]
        months = Counter(f"{from_unix(each.created):%Y-%m}" for each in attempts if each.status == "succeeded")
        assert max(months.values(), default=0) <= 3
        for card in self.ann.cards:
            in_a_row = 0
            for attempt in self.stripe.attempts_on(card):
                in_a_row += 1
                assert in_a_row <= 3
                invoice = self.stripe.state.records[attempt.payment_intent].invoice
                in_a_row *= attempt.status != "succeeded" and invoice not in self.by_hand
        assert [(card, len(self.stripe.attempts_on(card))) for card, _ in self.ended] == self.ended
        assert await self.world.unsettled() == []


@pytest.mark.parametrize("seed", SEEDS)
async def test_no_history_charges_twice_or_past_what_was_agreed(world, crash, seed):
    story = Story(world, crash, [await world.another_runtime() for _ in range(2)], seed)
    await story.play()
    await story.judge()
