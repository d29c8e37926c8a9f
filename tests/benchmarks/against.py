"""Today's code against that of another commit, side by side. Above 1, today's is the faster."""

from collections import Counter
from functools import partial

from tests.benchmarks.applying import TURN_S, Stream
from tests.benchmarks.duel import duel
from tests.benchmarks.events import INVOICES, PLAN_CREDITS, PURCHASE_CREDITS, PURCHASES
from tests.benchmarks.spending import Spender

_SPENDS = {
    "spends_spread": Spender.singly,
    "spends_hot": partial(Spender.singly, accounts=1),
    "lone": partial(Spender.singly, connections=1),
    "batches_spread": Spender.in_batches,
    "batches_hot": partial(Spender.in_batches, accounts=1),
    "held": Spender.held,
}
_THROUGH_TWO_PROCESSES = {
    "spends_two": partial(Spender.singly, one_is_busy=True),
    "spends_two_hot": partial(Spender.singly, accounts=1),
}


async def spends(open_rig, rounds, release):
    async with open_rig() as today, open_rig(release=release) as other:
        rigs = today, other
        spenders = [Spender(*await rig.funded(), Counter()) for rig in rigs]
        pairs = [spender.beside(*rig.creditd("api")) for spender, rig in zip(spenders, rigs, strict=True)]
        for sides, rows in ((spenders, _SPENDS), (pairs, _THROUGH_TWO_PROCESSES)):
            for name, spend in rows.items():
                yield name, (await duel(*(partial(spend, side) for side in sides), rounds)).figures()
        for spender, rig in zip(spenders, rigs, strict=True):
            await spender.check(rig)


async def events(open_rig, rounds, release):
    for name, *kind in (("purchases", PURCHASES, PURCHASE_CREDITS), ("invoices", INVOICES, PLAN_CREDITS)):
        async with open_rig() as today, open_rig(release=release) as other:
            streams = [Stream(rig, rig.creditd("receiver", "worker")[0], *kind) for rig in (today, other)]
            yield name, (await duel(*streams, rounds, TURN_S)).figures()
            for stream in streams:
                await stream.check()
