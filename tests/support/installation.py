"""An installation as real processes, with the sandbox and what an app would ask of them."""

import asyncio
import json
import time
from contextlib import AsyncExitStack, asynccontextmanager
from uuid import uuid4

import httpx2
from websockets.asyncio.client import connect

from services.process.lifecycle import listen, serving
from services.receiver.webhook import WEBHOOK_PATH
from services.sandbox import create_app, encode, sign
from shared.core.clock import Clock
from tests.support.billing import WEBHOOK_SECRET, Stripe, bearer, environment, token
from tests.support.cluster import Cluster, creditd
from tests.support.replicas import SENTINEL_PASSWORD
from tests.support.stores import PASSWORD
from tests.support.world import eventually, only


class Installation:
    def __init__(self, cluster, stripe, http):
        self.cluster, self.stripe, self.http = cluster, stripe, http
        self.receiver = self.api = self.worker = self.key = None
        self.credits = 0

    async def run(self, *arguments, **env):
        return await asyncio.to_thread(creditd, *arguments, env=self.cluster.env | env)

    async def start(self, *roles, **env):
        """By default, one of each."""
        started = {role: self.cluster.start(role, **env) for role in roles or ("receiver", "api", "worker")}
        self.key = self.key or (await self.run("keys", "create", "--role", "service")).stdout.strip()
        for role, process in started.items():
            setattr(self, role, await asyncio.to_thread(process.ready))

    async def post(self, path, key=None, **body):
        headers = bearer(self.key) | {"Idempotency-Key": key or uuid4().hex}
        return await self.http.post(f"{self.api.url}/api/v1/credits{path}", json=body, headers=headers)

    async def buy(self, credits):
        """As Stripe would, it delivers until the event is taken."""
        self.stripe.buy(credits)
        self.credits += credits
        body = encode(only(self.stripe.events, "checkout.session.completed")[-1])

        async def is_taken():
            headers = {"Stripe-Signature": sign(body, WEBHOOK_SECRET)}
            return (await self.http.post(self.receiver.url + WEBHOOK_PATH, content=body, headers=headers)).is_success

        await eventually(is_taken, 30)

    async def spend(self, credits):
        key = uuid4().hex
        self.credits -= credits

        async def is_spent():
            return (await self.post("/spend", key, user_id="u1", amount=credits)).is_success

        await eventually(is_spent, 30)

    async def works(self):
        """A purchase passes through every role, and can be spent. Says how long that took, for `pytest -s`."""
        started = time.monotonic()
        await self.buy(self.credits + 2)
        await self.spend(self.credits - 1)  # more than there was before
        print(f"works after {time.monotonic() - started:.1f} s")

    async def tells_of_changes(self):
        """Sooner than the 10 s after which a socket would look for itself."""
        url = self.api.url.replace("http", "ws") + "/api/ws"
        async with connect(url, additional_headers=bearer(token()), proxy=None) as socket:
            await socket.recv()
            await self.buy(1)
            async with asyncio.timeout(9):
                while json.loads(await socket.recv()).get("credit_balance") != str(self.credits):
                    pass

    async def readiness(self, process):
        answer = (await self.http.get(f"{process.metrics_url}/readyz")).json()
        return answer.get("detail", "ready")


@asynccontextmanager
async def open_installation(folder, database_url, redis_url):
    """No process may log an error or a password."""
    async with AsyncExitStack() as stack:
        sock = stack.enter_context(listen("127.0.0.1", 0))
        stripe = Stripe(f"http://127.0.0.1:{sock.getsockname()[1]}", Clock())
        stripe.fail_next(10**6, 400, "/v1/events")  # so that catch-up hides no loss
        await stack.enter_async_context(serving(create_app(stripe), sock))
        http = await stack.enter_async_context(httpx2.AsyncClient(trust_env=False, timeout=40, verify=False))
        cluster = stack.enter_context(Cluster(environment(database_url, redis_url, stripe.base_url), folder))
        yield Installation(cluster, stripe, http)
        for process in cluster.processes:
            log = process.log.read_text()
            assert not any(word in log for word in (PASSWORD, SENTINEL_PASSWORD, '"level":"error"', "Traceback")), log
