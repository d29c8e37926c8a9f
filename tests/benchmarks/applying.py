"""Webhooks, from the first request to the last commit. Every balance is checked afterwards."""

import itertools
from collections import Counter
from functools import partial

from tests.benchmarks.duel import duel
from tests.benchmarks.events import INVOICES, PLAN_CREDITS, PURCHASE_CREDITS, PURCHASES, signed
from tests.benchmarks.load import send
from tests.benchmarks.renewals import Veterans
from tests.benchmarks.rig import ACCOUNTS, MILLION, TOTAL, install_sync_engine

TURN_S = 1.5  # longer than a spend's, as a pipeline takes a moment to fill and to empty


class Stream:
    """Sends one kind of event to a receiver, and waits until the credits are there."""

    def __init__(self, rig, receiver, webhooks, credits):
        self.rig, self.port, self.webhooks, self.credits = rig, receiver.port, webhooks, credits
        self.granted, self.turn = Counter(), itertools.count()

    async def __call__(self, count, accounts=ACCOUNTS):
        users = [f"u{next(self.turn) % accounts}" for _ in range(count)]
        self.granted.update({f"user:{user}": times * self.credits for user, times in Counter(users).items()})
        acks = await send(self.port, [signed(self.webhooks.body(user)) for user in users])
        ended = await self.rig.reaches(TOTAL, self.granted.total() * MILLION, pause_s=0.01)
        return acks.figures() | {"rate": count / (ended - acks.started)}

    async def check(self):
        assert await self.rig.balances() == self.granted


async def purchases(open_rig, rounds):
    async with open_rig() as rig, open_rig(ours=False) as rival:
        ours = Stream(rig, rig.creditd("receiver", "worker")[0], PURCHASES, PURCHASE_CREDITS)
        theirs = Stream(rival, await rival.rival(worker=True), PURCHASES, PURCHASE_CREDITS)
        spread = await duel(ours, theirs, rounds, TURN_S)
        yield "purchases", spread.figures()
        size = await rig.bytes_stored() / (ours.granted.total() / PURCHASE_CREDITS)
        yield "acks", {"p50": spread.median("p50"), "p99": spread.median("p99"), "bytes": size}
        await theirs.check()
        rival.cluster.end()
        yield "purchases_hot", (await duel(partial(ours, accounts=1), ours, rounds, TURN_S)).figures()
        await ours.check()


async def invoices(open_rig, rounds):
    async def stored(count):
        """It answers once it has stored an invoice."""
        sent.append(count)
        return (await send(engine.port, list(INVOICES.spread(count, ACCOUNTS)))).figures()

    async with open_rig() as rig, open_rig(ours=False) as rival:
        if (modules := install_sync_engine(rig.cluster.folder)) is None:
            return
        engine, sent = await rival.sync_engine(modules), []
        ours = Stream(rig, rig.creditd("receiver", "worker")[0], INVOICES, PLAN_CREDITS)
        yield "invoices", (await duel(ours, stored, rounds, TURN_S)).figures()
        await ours.check()
        assert await rival.pool.fetchval("SELECT count(*) FROM stripe.invoices") == sum(sent)


async def renewals(open_rig, rounds):
    async with open_rig() as old, open_rig() as new:
        veterans = Veterans(old)
        await veterans.seed(rounds)
        firsts = Stream(new, new.creditd("receiver", "worker")[0], INVOICES, PLAN_CREDITS)
        yield "renewals", (await duel(veterans.renew, lambda _: firsts(veterans.TURN), rounds)).figures()
        await veterans.check()
        await firsts.check()
