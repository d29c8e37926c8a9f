"""creditd and the sandbox on one loopback port in the test's own process, over real stores."""

import asyncio
import copy
import dataclasses
import inspect
import time
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import UTC, datetime, timedelta
from uuid import uuid4

import asyncpg
import httpx2
from msgspec.structs import replace
from starlette.routing import Mount

from services.process.lifecycle import Roles, in_background, listen, running
from services.receiver.webhook import WEBHOOK_PATH
from services.sandbox import create_app, encode, sign
from shared.admin.audit import audit
from shared.config.settings import settings_from
from shared.core.clock import Clock
from shared.core.credits import format_credits
from shared.events import pipeline
from shared.events.settle import release_months
from shared.identity.keys import create_key
from shared.inbox import store as inbox
from shared.inbox.delivery import Delivery
from shared.ledger.reads import list_entries
from shared.runtime import open_runtime
from tests.support.billing import STRIPE_KEY, WEBHOOK_SECRET, Stripe, bearer, environment, token
from tests.support.contract import require_listed_error
from workers.worker import Worker

JANUARY_31 = datetime(2037, 1, 31, 12, tzinfo=UTC)


class StoppedClock(Clock):
    """Moves only when it is told to. It starts on a 31st, the hardest day to count months from."""

    def now(self):
        return JANUARY_31 + timedelta(seconds=self.offset_s)


async def eventually(condition, timeout_s=20):
    deadline = time.monotonic() + timeout_s
    while True:
        result = condition()
        if result := await result if inspect.isawaitable(result) else result:
            return result
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.02)


@asynccontextmanager
async def holding(world, statement="SELECT FROM accounts WHERE id = 'user:u1' FOR UPDATE"):
    """Keeps a statement's locks, as a forgotten session of an operator would."""
    connection = await asyncpg.connect(world.environment["DATABASE_URL"], statement_cache_size=0)
    try:
        await connection.execute(f"BEGIN; {statement}")
        yield
    finally:
        await connection.close()


def copy_of(event, **changes):
    """The same news under another event id, as Stripe sometimes sends it."""
    return copy.deepcopy(event) | {"id": f"evt_{uuid4().hex}"} | changes


def only(events, *types):
    return [event for event in events if event["type"] in types]


class World:
    def __init__(self, stack, runtime, roles, stripe, http, values):
        self._stack, self._roles, self._taken = stack, roles, 0
        self.runtime, self.pool, self.clock = runtime, runtime.pool, runtime.clock
        self.stripe, self.http, self.environment = stripe, http, values
        self.url = str(http.base_url).rstrip("/")

    # More processes

    async def another_runtime(self, **changes):
        settings = dataclasses.replace(self._roles.core, **changes)
        return await self._stack.enter_async_context(open_runtime(settings, self.clock))

    async def start_worker(self, **changes):
        worker = Worker(await self.another_runtime(**changes))
        await self._stack.enter_async_context(in_background(worker.work(), worker.stop))
        return worker

    async def another_api(self, **changes):
        roles = dataclasses.replace(self._roles, core=dataclasses.replace(self._roles.core, **changes))
        sock = self._stack.enter_context(listen("127.0.0.1", 0))
        client = _client(sock)
        await self._stack.enter_async_context(running(roles, sock, clock=self.clock))
        return await self._stack.enter_async_context(client)

    # Stripe's events

    def take_events(self):
        """Those that have happened since the last call."""
        events, self._taken = self.stripe.events[self._taken :], len(self.stripe.events)
        return events

    async def post_webhook(self, event):
        body = event if isinstance(event, bytes) else encode(event)
        return await self.http.post(
            WEBHOOK_PATH, content=body, headers={"Stripe-Signature": sign(body, WEBHOOK_SECRET)}
        )

    async def process(self, events, runtime=None):
        """What a worker does with one batch."""
        deliveries = [Delivery.of(event["id"], event["type"], encode(event)) for event in events]
        queued_at = datetime.now(UTC) - timedelta(seconds=1)
        await pipeline.process(runtime or self.runtime, [replace(each, received_at=queued_at) for each in deliveries])

    async def deliver(self, events=None, runtime=None):
        """Apply events one by one, by default all new ones, with what the workers would do after each."""
        for event in self.take_events() if events is None else events:
            await self.process([event], runtime)
            await self.sweep(runtime)

    async def sweep(self, runtime=None):
        runtime = runtime or self.runtime
        while await pipeline.retry_due(runtime) or await release_months(runtime):
            pass

    async def retry_now(self):
        """Skip the wait before each waiting event's next try."""
        await self.pool.execute("UPDATE events SET retry_at = 'epoch' WHERE status = 'waiting'")
        await self.sweep()

    async def advance(self, seconds):
        self.stripe.advance(seconds)
        await self.deliver()
        await self.sweep()

    async def subscribed(self, *args, **options):
        subscription = self.stripe.subscribe(*args, **options)
        await self.deliver()
        return subscription

    async def renew(self, subscription):
        await self.advance(self.stripe.period_left_s(subscription))

    async def forget(self):
        """Empty the database, so that the same events can be tried in another order."""
        tables = await self.pool.fetch(
            "SELECT tablename FROM pg_tables WHERE schemaname = 'public' "
            "AND tablename NOT IN ('installation', 'creditd_migrations', 'api_keys')"
        )
        deletes = "".join(f"DELETE FROM {row[0]};" for row in tables)
        await self.pool.execute(f"BEGIN; SET LOCAL session_replication_role = replica; {deletes} COMMIT")

    async def ask_stripe(self, path, method="GET", **form):
        url, where = f"/sandbox/v1{path}", "data" if method == "POST" else "params"
        return (
            (await self.http.request(method, url, headers=bearer(STRIPE_KEY), **{where: form}))
            .raise_for_status()
            .json()
        )

    # What creditd makes of them

    async def event(self, event):
        return await inbox.find_event(self.pool, event["id"])

    async def unsettled(self):
        rows = await self.pool.fetch("SELECT type, status, reason FROM events WHERE status IN ('waiting', 'dead')")
        return [tuple(row) for row in rows]

    async def balance(self, account="user:u1"):
        return format_credits((await self.runtime.ledger.account(account)).balance)

    async def standing(self, account="user:u1"):
        """Balance and deficit."""
        found = await self.runtime.ledger.account(account)
        return format_credits(found.balance), format_credits(found.deficit)

    async def entries(self, account="user:u1"):
        await self.runtime.ledger.account(account)
        found = await list_entries(self.pool, account, limit=10_000)
        return [(entry.type, format_credits(entry.amount)) for entry in reversed(found)]

    # The API

    async def get(self, path, user="u1", **query):
        return await self.http.get(path, params=query, headers=bearer(token(user)))

    async def post(self, path, body, user="u1", **headers):
        return await self.http.post(path, json=body, headers=bearer(token(user)) | headers)

    async def as_admin(self, method, path, body=None, key=None, http=None):
        headers = bearer(self.admin_key) | {"Idempotency-Key": key or uuid4().hex}
        return await (http or self.http).request(method, path, json=body, headers=headers)

    async def as_service(self, path, body=None, key=None, http=None):
        headers = bearer(self.service_key) | {"Idempotency-Key": key or uuid4().hex}
        return await (http or self.http).post(f"/api/v1/credits{path}", json=body, headers=headers)

    async def spend(self, amount, user="u1"):
        return (await self.as_service("/spend", {"user_id": user, "amount": str(amount)})).raise_for_status().json()

    async def hold(self, amount, user="u1", **terms):
        answer = await self.as_service("/holds", {"user_id": user, "amount": str(amount), **terms})
        return answer.raise_for_status().json()["id"]

    async def give(self, amount, expires_in_s=None, **account):
        body = {"type": "bonus", "amount": str(amount), "description": "Welcome", **(account or {"user_id": "u1"})}
        if expires_in_s:
            body["expires_at"] = (self.clock.now() + timedelta(seconds=expires_in_s)).isoformat()
        return (await self.as_admin("POST", "/api/v1/admin/grants", body)).raise_for_status().json()

    async def checkout(self, user="u1", **body):
        answer = await self.post("/api/payments/checkout", body or {"packId": "micro"}, user)
        return answer.raise_for_status().json()["sessionId"]

    async def subscription(self, user="u1"):
        return (await self.get("/api/v1/subscriptions/current", user)).json()

    async def grants(self):
        """What remains of each, and when it expires."""
        listed = (await self.get("/api/v1/credits/grants")).json()["grants"]
        return [(grant["remaining"], grant["expires_at"]) for grant in listed]


def _client(sock):
    url = f"http://127.0.0.1:{sock.getsockname()[1]}"
    return httpx2.AsyncClient(
        base_url=url, timeout=40, trust_env=False, verify=False, event_hooks={"response": [require_listed_error]}
    )


@asynccontextmanager
async def open_world(stores, clock=None, **overrides):
    """Whatever a test does, the audit must be clean when it ends."""
    async with AsyncExitStack() as stack:
        sock = stack.enter_context(listen("127.0.0.1", 0))
        http = await stack.enter_async_context(_client(sock))
        database_url, stripe_url = await stores.create_database(), f"{http.base_url}".rstrip("/") + "/sandbox"
        stack.push_async_callback(stores.drop_database, database_url)
        values = environment(database_url, stores.empty_redis(), stripe_url, **overrides)
        with settings_from(values) as read:
            roles = Roles(read.receiver(), read.core(), read.api())
        clock = clock or StoppedClock()
        stripe = Stripe(stripe_url, clock, seed=1)
        routes = [Mount("/sandbox", create_app(stripe))]
        runtime = await stack.enter_async_context(running(roles, sock, clock=clock, extra_routes=routes))
        world = World(stack, runtime, roles, stripe, http, values)
        _, world.service_key = await create_key(runtime.pool, "cdk_", "service")
        _, world.admin_key = await create_key(runtime.pool, "cdk_", "admin")
        yield world
        assert (await audit(runtime.pool)).differences == []
