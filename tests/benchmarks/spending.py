"""Spends, against one transaction for each request and against each other. Every balance is checked afterwards."""

import asyncio
import itertools
import re
import secrets
from collections import Counter
from functools import partial
from uuid import uuid4

from tests.benchmarks.duel import duel
from tests.benchmarks.load import CONNECTIONS, request, send
from tests.benchmarks.rig import ACCOUNTS, MILLION
from tests.support.backend import NOWHERE
from tests.support.billing import bearer, write_catalog

BATCH = 1000
BUSY_EVERY = 10  # a busy account takes one spend in so many
PATH = "/api/v1/credits"
_ID = re.compile(rb'"id":"(.+?)"')
_METERED = {"meter": "openai/gpt-5", "units": {"input_tokens": 8000, "output_tokens": 0}}  # one credit


class Spender:
    """Spends one credit at a time on one or more servers, and counts them."""

    def __init__(self, server, key, spent, *more_servers):
        self.port = [each.port for each in (server, *more_servers)]
        self.server, self.key, self.spent, self.turn = server, key, spent, itertools.count()

    def beside(self, server):
        """The same accounts, through this server and another."""
        return Spender(self.server, self.key, self.spent, server)

    def _users(self, count, accounts, *, one_is_busy=False):
        users = [f"u{next(self.turn) % accounts}" for _ in range(count)]
        if one_is_busy:
            users[::BUSY_EVERY] = [f"u{ACCOUNTS}"] * len(users[::BUSY_EVERY])
        self.spent.update(users)
        return users

    def post(self, path, body):
        return request("POST", PATH + path, bearer(self.key) | {"Idempotency-Key": secrets.token_hex(16)}, body)

    async def singly(self, count, accounts=ACCOUNTS, connections=CONNECTIONS, *, one_is_busy=False):
        users = self._users(count, accounts, one_is_busy=one_is_busy)
        spends = [self.post("/spend", {"user_id": user, "amount": "1"}) for user in users]
        return (await send(self.port, spends, connections)).figures()

    async def metered(self, count):
        bodies = (
            {"user_id": user, "feature": f"feature-{n % 5}", **_METERED}
            for n, user in enumerate(self._users(count, ACCOUNTS))
        )
        return (await send(self.port, [self.post("/spend", body) for body in bodies])).figures()

    async def in_batches(self, count, accounts=ACCOUNTS, connections=4):
        def items():
            return [
                {"idempotency_key": secrets.token_hex(16), "user_id": user, "amount": 1}
                for user in self._users(BATCH, accounts)
            ]

        batches = [self.post("/spend/batch", {"items": items()}) for _ in range(max(4, count // BATCH))]
        result = await send(self.port, batches, connections)
        return result.figures() | {"rate": result.rate * BATCH}

    async def check(self, rig):
        spent = {account: MILLION - balance for account, balance in (await rig.balances()).items()}
        assert +Counter(spent) == {f"user:{user}": credits for user, credits in self.spent.items()}

    async def held(self, count):
        """Each connection captures its hold as soon as it has it."""

        def capture(answer):
            return answer.startswith(b"201") and ready.replace(blank.encode(), _ID.search(answer)[1])

        blank = str(uuid4())
        ready = self.post(f"/holds/{blank}/capture", {"amount": "1"})
        holds = [self.post("/holds", {"user_id": user, "amount": "2"}) for user in self._users(count, ACCOUNTS)]
        return {"rate": (await send(self.port, holds, then=capture)).rate / 2}


async def spends(open_rig, rounds):
    async with open_rig() as rig, open_rig(ours=False) as rival:
        ours, theirs = Spender(*await rig.funded(), Counter()), Spender(*await rival.funded(ours=False), Counter())
        catalog = write_catalog(rig.cluster.folder, keys="low_balance = 50")
        told = Spender(rig.cluster.start("api", CREDITD_CATALOG=catalog, **NOWHERE).ready(), ours.key, ours.spent)

        before = await rig.bytes_stored()
        spread = await duel(ours.singly, theirs.singly, rounds)
        yield "spends_spread", spread.figures()
        yield "spends", {"p99": spread.median("p99"), "bytes": (await rig.bytes_stored() - before) / ours.spent.total()}
        yield "batches_spread", (await duel(ours.in_batches, theirs.singly, rounds)).figures()
        lone = await duel(*(partial(side.singly, connections=1) for side in (ours, theirs)), rounds, turn_s=0.3)
        yield "lone", lone.figures("p50")
        yield "held", (await duel(ours.held, ours.singly, rounds)).figures()
        yield "metered", (await duel(told.metered, ours.singly, rounds)).figures()
        one_account = partial(theirs.singly, accounts=1)
        yield "spends_hot", (await duel(partial(ours.singly, accounts=1), one_account, rounds)).figures()
        yield "batches_hot", (await duel(partial(ours.in_batches, accounts=1), one_account, rounds)).figures()
        yield "beside", await _lone_beside_batches(ours)
        pairs = ours.beside(*rig.creditd("api")), theirs.beside(rival.rival_server())
        yield "spends_two", (await duel(*(partial(side.singly, one_is_busy=True) for side in pairs), rounds)).figures()
        await ours.check(rig)
        await theirs.check(rival)


async def _lone_beside_batches(spender):
    """The milliseconds of one batch at a time, and of lone spends meanwhile, on an account of their own."""

    def lone_spends():
        while not batching.done():
            spender.spent[user] += 1
            yield spender.post("/spend", {"user_id": user, "amount": "1"})

    user, batching = f"u{ACCOUNTS}", asyncio.create_task(spender.in_batches(20 * BATCH, connections=1))
    return (await send(spender.port, lone_spends(), 1)).figures() | {"batch_ms": (await batching)["p50"]}
