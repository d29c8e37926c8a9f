"""Everything that a chaos run starts: the stores, the sandbox, and two of each role."""

import asyncio
import tempfile
import time
from collections import deque
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from random import Random

import httpx2

from services.process.lifecycle import listen, serving
from services.sandbox import create_app
from shared.core.clock import Clock
from shared.inbox.queue import Queue
from shared.postgres.database import open_pool
from shared.redis.client import open_redis
from tests.chaos.courier import Balancing
from tests.chaos.load import ACCOUNTS, Load
from tests.chaos.newcomers import BONUSES, Newcomers, allowance_for_a_run
from tests.chaos.stores import open_replicated_stores
from tests.chaos.unattended import Toppers, moody
from tests.support.backend import SECRET, open_backend
from tests.support.billing import Stripe, environment, write_catalog
from tests.support.cluster import Cluster, creditd
from tests.support.world import eventually

_MOST_QUEUED = 2000  # before a fault: enough to keep the workers busy, and more than killed ones have leased


class Rig:
    def __init__(self):
        self.started = time.monotonic()

    def say(self, text):
        print(f"{time.monotonic() - self.started:5.0f} s  {text}", flush=True)

    async def start(self, stack, logs, seed, events):
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="creditd-")))
        self.stores = await stack.enter_async_context(open_replicated_stores(scratch, 768 + events // 80))
        sock = stack.enter_context(listen("127.0.0.1", 0))
        self.stripe = Stripe(f"http://127.0.0.1:{sock.getsockname()[1]}", Clock(), seed)
        self.stripe.fail_next(10**9, 503, "/v1/events")
        await stack.enter_async_context(serving(create_app(self.stripe), sock))
        self.backend = await stack.enter_async_context(open_backend())
        self.backend.requests = deque(maxlen=0)
        self.backend.answer = moody(Random(seed))
        tables = "[top_up]\n" + BONUSES
        if allowance := allowance_for_a_run():
            tables += f"[allowance]\ncredits = {allowance}"
        else:
            self.say("there will be no allowance: the month may end during this run")
        self.env = environment(self.stores.database_url, self.stores.redis_url, self.stripe.base_url) | {
            "CREDITD_CATALOG": write_catalog(scratch, tables, "low_balance = 1000"),
            "CREDITD_STRIPE_CALLS_PER_S": "200",  # months of billing happen in a minute
            "CREDITD_NOTIFY_URL": self.backend.url,
            "CREDITD_NOTIFY_SECRET": SECRET,
        }
        await self.command("migrate")
        service_key = await self.command("keys", "create", "--role", "service")
        admin_key = await self.command("keys", "create", "--role", "admin")

        self.processes = (cluster := stack.enter_context(Cluster(self.env, logs))).processes
        self.receivers, self.apis, self.workers = (
            [cluster.start(role), cluster.start(role)] for role in ("receiver", "api", "worker")
        )
        for process in self.processes:
            await asyncio.to_thread(process.ready)
        self.courier = Balancing(self.stripe, self.receivers)
        stack.callback(self.courier.close)
        self.http = await stack.enter_async_context(httpx2.AsyncClient(trust_env=False, timeout=20))
        self.load = Load(self.stripe, self.http, self.apis, service_key, seed, allowance)
        self.toppers = Toppers(self.load, Random(seed))
        self.newcomers = Newcomers(self.load, admin_key, Random(seed))
        for account in ACCOUNTS:  # before any has a plan, so that the model need not know which came first
            await self.load.take_allowance(account)
        self.redis = await stack.enter_async_context(open_redis(self.stores.redis_url))

    async def command(self, *arguments):
        done = await asyncio.to_thread(creditd, *arguments, env=self.env, timeout_s=900)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    def database(self):
        """A pool that has been through no fault."""
        return open_pool(self.stores.database_url)

    async def backlog(self):
        return (await Queue(self.redis).backlog()).events

    async def is_ready(self):
        asked = (self.http.get(process.health_url) for process in self.processes)
        answers = await asyncio.gather(*asked, return_exceptions=True)  # one may have been killed meanwhile
        return all(isinstance(answer, httpx2.Response) and answer.is_success for answer in answers)

    async def keep_up(self):
        """Billing waits for the courier and the workers. Otherwise what a slow machine leaves undone would pile up."""

        async def is_near():
            await asyncio.sleep(0.1)
            return self.courier.behind < 500 and await self.backlog() < _MOST_QUEUED

        await eventually(is_near, 300)

    async def quiet(self):
        async def is_quiet():
            await asyncio.sleep(0.2)
            waiting = "SELECT count(*) FROM events WHERE status = 'waiting'"
            return await self.backlog() == 0 and not await pool.fetchval(waiting)

        await self.courier.drained()
        async with self.database() as pool:
            with suppress(AssertionError):  # the verdict will say what is wrong
                await eventually(is_quiet, 120 + len(self.load.used) / 400)

    async def missing_events(self):
        """The ids of those made before this call. Top-ups go on making more, which may be on their way still."""
        made = set(self.load.used)
        await self.quiet()
        async with self.database() as pool:
            return made - {row[0] for row in await pool.fetch("SELECT id FROM events")}

    def logged(self, text, processes=None):
        return sum(process.log.read_text().count(text) for process in processes or self.processes)


@asynccontextmanager
async def open_rig(logs, seed, events):
    async with AsyncExitStack() as stack:
        rig = Rig()
        await rig.start(stack, logs, seed, events)
        yield rig
