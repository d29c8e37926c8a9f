"""What both kinds of upgrade test stand on: a release's own database, a sandbox, and an app that calls any API."""

import asyncio
import json
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from datetime import timedelta
from uuid import uuid4

import httpx2
from redis.asyncio import Redis

from services.process.lifecycle import listen, serving
from services.receiver.webhook import WEBHOOK_PATH
from services.sandbox import create_app, encode, sign
from shared.core.clock import Clock, from_unix
from tests.support.billing import WEBHOOK_SECRET, Stripe, bearer, environment


class HeldClock(Clock):
    """Moves only when it is told to, but counts from the present: real processes go by the wall clock."""

    def __init__(self, origin_s):
        super().__init__()
        self.origin_s = origin_s

    def now(self):
        return from_unix(self.origin_s) + timedelta(seconds=self.offset_s)

    def lag_s(self):
        return Clock().unix() - self.unix()


@dataclass
class Stage:
    env: dict
    stripe: Stripe
    http: httpx2.AsyncClient
    admin_key: str
    taken: int = 0

    def take_events(self):
        """Those that have happened since the last call."""
        events, self.taken = self.stripe.events[self.taken :], len(self.stripe.events)
        return events

    def reach_the_present(self):
        self.stripe.advance(self.stripe.clock.lag_s())

    async def post_webhooks(self, receiver, events):
        for body in map(encode, events):
            headers = {"Stripe-Signature": sign(body, WEBHOOK_SECRET)}
            (await self.http.post(receiver.url + WEBHOOK_PATH, content=body, headers=headers)).raise_for_status()


@asynccontextmanager
async def open_stage(stores, release):
    """The schema, the first key and the catalog are the release's own."""
    async with AsyncExitStack() as stack:
        sock = stack.enter_context(listen("127.0.0.1", 0))
        stripe = Stripe(f"http://127.0.0.1:{sock.getsockname()[1]}", HeldClock(Clock().unix()))
        block_catch_up(stripe)
        await stack.enter_async_context(serving(create_app(stripe), sock))
        http = await stack.enter_async_context(httpx2.AsyncClient(timeout=40, trust_env=False, verify=False))
        database_url, redis_url = await stores.create_database(migrated=False), stores.valkey.url(2)
        stack.push_async_callback(stores.drop_database, database_url)
        async with Redis.from_url(redis_url) as redis:
            await redis.flushall()
        env = environment(database_url, redis_url, stripe.base_url, CREDITD_CATALOG=str(release.catalog_path))
        await succeed(release.creditd, "migrate", env=env)
        admin_key = await succeed(release.creditd, "keys", "create", "--role", "admin", env=env)
        yield Stage(env, stripe, http, admin_key.strip())


def block_catch_up(stripe):
    """It would make up for a job that was lost, and so hide the loss."""
    stripe.fail_next(10**6, 400, "/v1/events")


async def succeed(creditd, *arguments, env):
    """Run a command of any release, and return what it printed."""
    done = await asyncio.to_thread(creditd, *arguments, env=env)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


async def start(cluster, *roles, **env):
    processes = [cluster.start(role, **env) for role in roles]
    return [await asyncio.to_thread(process.ready) for process in processes]


def require_no_errors(cluster):
    """A fault that a retry has covered up shows only here."""
    lines = [line for process in cluster.processes for line in process.log.read_text().split("\n")[:-1]]
    errors = [line for line in lines if json.loads(line)["level"] == "error"]
    assert not errors, errors[0]


def named(account):
    """An account as the API takes it: a user by name, an organisation by number."""
    return {"org_id": account} if isinstance(account, int) else {"user_id": account}


class App:
    """A host application. `answered` keeps every request that had a key, with its answer."""

    def __init__(self, http, url, credential):
        self.http, self.url, self.credential, self.answered = http, url, credential, []

    async def request(self, method, path, body=None, key=None, **query):
        headers = bearer(self.credential) | ({"Idempotency-Key": key} if key else {})
        return await self.http.request(method, self.url + path, json=body, params=query, headers=headers)

    async def call(self, method, path, body=None, key=None, **query):
        answer = await self.request(method, path, body, key, **query)
        assert answer.is_success, f"{method} {path}: {answer.status_code} {answer.text}"
        content = answer.json() if answer.content else None
        if key:
            self.answered.append(({"method": method, "path": path, "body": body, "key": key, **query}, content))
        return content

    async def get(self, path, **query):
        return await self.call("GET", path, **query)

    async def post(self, path, body, key=None, **query):
        return await self.call("POST", path, body, key or uuid4().hex, **query)

    async def spend(self, account, amount, key=None):
        body = {"amount": str(amount), "description": "A job", "reference_id": "job-1", **named(account)}
        return await self.post("/api/v1/credits/spend", body, key)

    async def hold(self, account, amount, expires_in=3600):
        body = {"amount": str(amount), "expires_in": expires_in, **named(account)}
        return (await self.post("/api/v1/credits/holds", body))["id"]

    async def capture(self, hold, amount):
        return await self.call("POST", f"/api/v1/credits/holds/{hold}/capture", {"amount": str(amount)})

    async def release(self, hold):
        return await self.call("POST", f"/api/v1/credits/holds/{hold}/release", {})

    async def give(self, account, amount, kind="bonus", expires_at=None):
        body = {"type": kind, "amount": str(amount), "description": "Welcome", **named(account)}
        expiry = {"expires_at": expires_at.isoformat()} if expires_at else {}
        return await self.post("/api/v1/admin/grants", body | expiry)

    async def check_out(self, account, pack="micro"):
        return (await self.post("/api/payments/checkout", {"packId": pack}, **named(account)))["sessionId"]

    async def check_out_plan(self, account, plan):
        return (await self.post("/api/v1/subscriptions/checkout", {"plan": plan}, **named(account)))["sessionId"]

    async def standing(self, account):
        """Balance, held and deficit."""
        found = await self.get("/api/v1/credits/balance", **named(account))
        return found["credit_balance"], found["credit_held"], found["credit_deficit"]

    async def balance(self, account):
        return (await self.standing(account))[0]

    async def entries(self, account):
        """Oldest first."""
        found = await self.get("/api/v1/credits/history", limit=100, **named(account))
        return [(entry["type"], entry["amount"]) for entry in reversed(found["transactions"])]

    async def events(self, status):
        return (await self.get("/api/v1/admin/events", status=status))["events"]


def as_known_to(earlier, later):
    """An answer without the fields that an earlier one lacks, at any depth: a release may add fields."""
    if isinstance(earlier, dict) and isinstance(later, dict):
        return {name: as_known_to(earlier[name], value) for name, value in later.items() if name in earlier}
    if isinstance(earlier, list) and isinstance(later, list) and len(earlier) == len(later):
        return [as_known_to(*pair) for pair in zip(earlier, later, strict=True)]
    return later
