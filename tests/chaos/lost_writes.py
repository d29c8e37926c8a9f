"""The second act of a chaos run: Postgres forgets what it had answered, and the app goes on before anyone recovers.

Each loss has its own customers, who change their rules or top up in the time that is then forgotten.
"""

import asyncio
import json
import operator
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple
from uuid import uuid4

from shared.recovery.marks import LOST_WRITES
from tests.chaos.load import ACCOUNTS
from tests.chaos.unattended import finish_notifying
from tests.support.model import MILLION
from tests.support.world import eventually

_OPENING, _COST = 100, 70  # one spend takes a customer below the rule's threshold of 50, allowance and all


class Customer(NamedTuple):
    name: str
    rule: dict  # how it differs from the usual one
    charges: set[int]  # how many there may be in the end


_CUSTOMERS = (
    Customer("capped", {"max_per_month": 1}, {1}),
    Customer("quitter", {}, {0}),
    Customer("racer", {}, {0, 1}),  # ends the rule while a top-up may be under way
    Customer("cheaper", {"pack_id": "large"}, {0, 1}),
    Customer("rarer", {}, {1}),
    Customer("lower", {}, {0}),
    Customer("steady", {}, {1}),  # shows that top-ups go on afterwards
    Customer("late", {"max_per_month": 1}, {1}),  # whose whole rule is forgotten
)


class LostWrites:
    def __init__(self, rig, random):
        self.rig, self.load, self.toppers, self.stores, self.random = rig, rig.load, rig.toppers, rig.stores, random
        self.losses = self.forgotten = 0
        self.wrong, self._accounts, self._sent = [], {}, []

    async def restore(self):
        await self._lose("restore a backup", self.stores.back_up, self.stores.restore)

    async def fail_over(self):
        await self._lose("promote a standby that was cut off", self.stores.cut_standby_off, self.stores.promote_standby)

    async def restore_without_redis(self):
        """Nothing shows the loss, so only Stripe's records stand between a forgotten consent and a charge."""

        async def lose_both():
            await self.stores.restore(meanwhile=self.rig.redis.flushdb)

        await self._lose("restore a backup, with Redis lost", self.stores.back_up, lose_both, is_noticed=False)

    async def _lose(self, name, copy, go_back, *, is_noticed=True):
        rig = self.rig
        self.losses += 1
        self._accounts, self._sent = {each.name: f"user:{each.name}{self.losses}" for each in _CUSTOMERS}, []
        await self._arrive()
        await copy()
        first_lost_at = datetime.now(UTC)
        await self._do_what_will_be_lost()
        await rig.quiet()
        lost, told, warnings = list(self._sent), await self._told(), self._warnings()
        rig.say(f"{name}, which forgets {len(lost)} spends")
        await go_back()
        await eventually(rig.is_ready, 60)
        await self._go_on(self._accounts.values())
        if is_noticed:
            await eventually(lambda: all(map(operator.gt, self._warnings(), warnings)), 60)
            told_unaware = await self._told()
            await self._go_on([])
        await self._let_top_ups_run()
        await self._recover_twice(first_lost_at)
        if not is_noticed:
            told_unaware = await self._told()
        await asyncio.gather(self._send_again(lost), self.load.bill(20))
        await self._wait_for_charges("steady")
        await self._let_top_ups_run()
        await rig.quiet()
        self._check_charges()
        self._check_sequences(told, told_unaware, await self._told())
        await self.stores.replace_standby()

    async def _recover_twice(self, first_lost_at):
        first, second = [json.loads(await self.rig.command("recover", "--json")) for _ in range(2)]
        self.rig.say(f"  (recover found {first['events']} events and {first['top_ups']} top-ups)")
        if datetime.fromisoformat(first["lost_since"]) > first_lost_at:
            self.wrong.append(f"writes were lost from {first_lost_at}, and recover says {first['lost_since']}")
        if second["lost_since"] != first["lost_since"] or second["repairs"] or second["top_ups"]:
            self.wrong.append(f"a second recover found more: {second}")
        async with self.rig.database() as pool:  # skip the half minute after which a halted top-up looks again
            await pool.execute("UPDATE top_ups SET due_at = now() WHERE due_at < now() + interval '30 s'")

    # What the app and its customers do

    async def _arrive(self):
        for account in self._accounts.values():
            self.load.buy(account, _OPENING)
            self.toppers.bought[account] += _OPENING
        await self.rig.quiet()
        await asyncio.gather(*(self._agree(each) for each in _CUSTOMERS if each.name != "late"))
        await self.rig.quiet()

    async def _agree(self, customer):
        account = self._accounts[customer.name]
        await self.toppers.agree(account, "ok", **customer.rule)
        await self.load.take_allowance(account)

    async def _do_what_will_be_lost(self):
        toppers, accounts = self.toppers, self._accounts
        await self._agree(_CUSTOMERS[-1])
        await self.rig.quiet()
        await self._go_on(accounts[name] for name in ("capped", "rarer", "late", "racer"))
        await asyncio.gather(
            toppers.end_rule(accounts["quitter"]),
            toppers.lower_rule(accounts["cheaper"]),
            toppers.lower_rule(accounts["lower"], below="10"),
            toppers.end_rule(accounts["racer"], after_s=self.random.uniform(0, 1)),
        )
        await self._wait_for_charges("capped", "rarer", "late")
        await toppers.lower_rule(accounts["rarer"], max_per_month=1)
        await self._let_top_ups_run()

    async def _go_on(self, customers):
        """Billing, a spend by each of these customers, and spends by the first act's accounts."""
        costs = [(account, _COST) for account in customers]
        costs += [(self.random.choice(ACCOUNTS), self.random.randint(1, 300)) for _ in range(30)]
        await asyncio.gather(self.load.bill(40), *(self._spend(*cost) for cost in costs))

    async def _spend(self, account, amount):
        """With `overdraw`, as the work is done: it must count when it is sent again, whatever the balance is then."""
        body, key = {"user_id": account.removeprefix("user:"), "amount": amount, "overdraw": True}, uuid4().hex
        self._sent.append((body, key, await self._post(body, key)))
        self.load.spent[account] += amount * MILLION

    async def _post(self, body, key):
        apis = self.random.sample(self.load.apis, len(self.load.apis))
        answer = await self.load.ask("POST", "/api/v1/credits/spend", body, apis, idempotency_key=key)
        return answer.raise_for_status().json()["id"]

    async def _send_again(self, lost):
        """The app cannot tell which spends were lost, so it sends those since the loss too."""
        entries = await asyncio.gather(*(self._post(body, key) for body, key, _ in self._sent))
        anew = [sent for sent, entry in zip(self._sent, entries, strict=True) if entry != sent[2]]
        self.forgotten += len(anew)
        if anew != lost:
            self.wrong.append(f"{len(lost)} spends were to be lost, and {len(anew)} were made anew")

    # Waiting

    def _warnings(self):
        return [self.rig.logged(LOST_WRITES, [process]) for process in self.rig.apis + self.rig.workers]

    def _charges(self, name):
        return len(self.rig.stripe.attempts_on(self.toppers.cards[self._accounts[name]]))

    async def _wait_for_charges(self, *names):
        async def are_made():
            await asyncio.sleep(0.2)
            return all(map(self._charges, names))

        with suppress(AssertionError):  # the verdict will say what is wrong
            await eventually(are_made, 90)

    async def _let_top_ups_run(self):
        """Until workers have ended each of these customers' top-ups, or put it off."""
        query = """SELECT count(*) FROM top_ups WHERE account = ANY($1) AND due_at IS NOT NULL
                   AND (due_at <= now() OR due_at BETWEEN now() + interval '40 s' AND now() + interval '61 s')"""

        async def none_is_due_or_leased():
            await asyncio.sleep(0.2)
            return not await pool.fetchval(query, list(self._accounts.values()))

        async with self.rig.database() as pool:
            await eventually(none_is_due_or_leased, 120)

    async def _told(self):
        """Every notification so far, by id."""
        async with self.rig.database() as pool:
            await finish_notifying(pool, self.rig.backend)
        return {key: each["data"] for key, each in self.rig.backend.taken.items()}

    # What must hold after each loss

    def _check_charges(self):
        for customer in _CUSTOMERS:
            if (count := self._charges(customer.name)) not in customer.charges:
                self.wrong.append(f"{self._accounts[customer.name]} was charged {count} times")

    def _check_sequences(self, before, unaware, after):
        """A backend drops a balance whose sequence is lower than one that it has, so each new one must be higher.

        A process that has yet to notice the loss uses sequences again. Those are counted, and fail nothing.
        """
        reused = len(_not_rising(before, unaware))
        self.rig.say(f"  ({reused} sequences were used again before creditd knew of the loss)")
        self.wrong += _not_rising(unaware, after)
        if len(after) == len(unaware):
            self.wrong.append("nothing was told after the loss")


def _not_rising(before, after):
    highest, seen, wrong = Counter(), set(), []
    for data in before.values():
        highest[data["account"]] = max(data["sequence"], highest[data["account"]])
    for key in after.keys() - before.keys():
        account, sequence = after[key]["account"], after[key]["sequence"]
        if sequence <= highest[account] or (account, sequence) in seen:
            wrong.append(f"{account} was told sequence {sequence} after {highest[account]}")
        seen.add((account, sequence))
    return wrong
