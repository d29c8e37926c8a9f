"""What goes on during a chaos run: a billing history in the sandbox, and an app that spends, overdraws and undoes."""

import asyncio
import itertools
from collections import Counter
from contextlib import suppress
from random import Random
from uuid import uuid4

import httpx2

from shared.gateway.event_types import EVENT_TYPES
from tests.support.billing import bearer
from tests.support.history import STRIPE_ACTIONS, History
from tests.support.model import MILLION, PLANS

ACCOUNTS = [f"user:u{n}" for n in range(150)]


class Load:
    def __init__(self, stripe, http, apis, service_key, seed, allowance):
        self.stripe, self.http, self.apis, self.service_key, self.seed = stripe, http, apis, service_key, seed
        self.history = History(stripe, Random(seed), ACCOUNTS, list(PLANS))
        self.allowance = allowance  # in whole credits
        self.used = []  # events of the types that creditd uses
        self.spent, self.spending = Counter(), True
        self.spends = self.overdrafts = self.undos = 0
        stripe.listeners.append(lambda event: event["type"] in EVENT_TYPES and self.used.append(event["id"]))

    async def bill(self, count):
        goal = len(self.used) + count
        while len(self.used) < goal:
            for _ in range(max(1, count // 100)):  # over a few seconds, however many there are
                self.history.act(self.history.random.choice(STRIPE_ACTIONS))
            await asyncio.sleep(0.01)

    def buy(self, account, credits=500):
        """Returns the id of the event that brings the credits."""
        self.stripe.pay(self.stripe.open_purchase(credits, 1000, account))
        return self.used[-1]

    async def take_allowance(self, account):
        """A first read brings it, to an account that has no plan yet."""
        path = f"/api/v1/credits/balance?user_id={account.removeprefix('user:')}"
        (await self.ask("GET", path)).raise_for_status()

    async def keep_spending(self, number):
        random, undoable = Random(f"{self.seed} {number}"), []
        while self.spending:
            await asyncio.sleep(0.03)
            apis, chance = random.sample(self.apis, len(self.apis)), random.random()
            costs = [(random.choice(ACCOUNTS), random.randint(1, 300)) for _ in range(20)]
            if chance < 0.2 and undoable:
                await self.undo(*undoable.pop(random.randrange(len(undoable))), random, apis)
            elif chance < 0.3:
                undoable += await self.spend_batch(costs, random, apis)
            elif chance > 0.85:
                await self.hold_and_capture(*costs[0], apis)
            else:
                await self.spend(*costs[0], apis, overdraw=chance < 0.35)

    async def spend(self, account, amount, apis, **more):
        """Returns how often it failed."""
        answer, failures = await self._post("/spend", _body(account, amount, **more), apis)
        self._count(account, amount, answer.status_code, answer.json())
        return failures

    async def spend_batch(self, costs, random, apis):
        """Returns the spends that were made."""
        items = [_body(*cost, idempotency_key=uuid4().hex, overdraw=random.random() < 0.1) for cost in costs]
        answer, _ = await self._post("/spend/batch", {"items": items}, apis)
        results = list(zip(costs, answer.raise_for_status().json()["results"], strict=True))
        for cost, result in results:
            self._count(*cost, result["status"], result.get("entry") or result["error"])
        return [(*cost, result["entry"]["id"]) for cost, result in results if result["status"] == 200]

    async def hold_and_capture(self, account, amount, apis):
        """By a meter, of which ten seconds cost a credit."""
        body = {"user_id": account.removeprefix("user:"), "meter": "video", "units": {"seconds": 20 * amount}}
        held, _ = await self._post("/holds", body, apis)
        if held.status_code != 402:
            used = {"units": {"seconds": 10 * amount}, "overdraw": True}
            answer, _ = await self._post(f"/holds/{held.json()['id']}/capture", used, apis)
            self._count(account, amount, answer.status_code, answer.json())

    async def undo(self, account, cost, entry_id, random, apis):
        amount = random.choice([cost, random.randint(1, cost)])
        answer, _ = await self._post(f"/spends/{entry_id}/undo", _body(account, amount), apis)
        answer.raise_for_status()
        self.spent[account] -= amount * MILLION
        self.undos += 1

    def _count(self, account, amount, status, answer):
        assert status in (200, 402), answer
        if status == 200:
            self.spent[account] += amount * MILLION
            self.spends += 1
            self.overdrafts += answer["owed"] != "0"

    async def ask(self, method, path, body=None, apis=None, key=None, idempotency_key=None):
        return (await self._ask(method, path, body, apis or self.apis, key, idempotency_key))[0]

    async def _post(self, path, body, apis):
        return await self._ask("POST", f"/api/v1/credits{path}", body, apis)

    async def _ask(self, method, path, body, apis, key=None, idempotency_key=None):
        """As an app would: the same request under the same key, to each API in turn, until nothing in it is a 503."""
        headers = bearer(key or self.service_key) | {"Idempotency-Key": idempotency_key or uuid4().hex}
        for failures, api in enumerate(itertools.cycle(apis)):
            with suppress(httpx2.TransportError):
                answer = await self.http.request(method, api.url + path, json=body, headers=headers)
                results = answer.json().get("results", ()) if answer.content else ()
                if 503 not in (answer.status_code, *(item["status"] for item in results)):
                    return answer, failures
            await asyncio.sleep(0.03)
        raise AssertionError("there is no API")


def _body(account, amount, **more):
    return {"user_id": account.removeprefix("user:"), "amount": amount, **more}
