"""Delivers the sandbox's events as signed webhooks, as unreliably as it is told to."""

import asyncio
import heapq
import hmac
import ipaddress
import itertools
import json
import random
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import httpx2

from services.sandbox.model import Json, WebhookEndpoint
from services.sandbox.sandbox import Sandbox

RETRY_DELAYS_S = (0.1, 0.2, 0.5, 1, 2, 4, 8, 15, 30)
REORDER_WINDOW_S = 0.1
TICK_S = 1.0


def encode(event: Json) -> bytes:
    return json.dumps(event, indent=2).encode()


def sign(body: bytes, secret: str, timestamp: int | None = None) -> str:
    """The `Stripe-Signature` header for `body`."""
    timestamp = int(time.time()) if timestamp is None else timestamp
    return f"t={timestamp},v1={hmac.digest(secret.encode(), b'%d.%b' % (timestamp, body), 'sha256').hex()}"


def is_loopback(url: str) -> bool:
    """Asks the parser that would send the request, as another could read a different host."""
    try:
        host = httpx2.URL(url).host
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except (ValueError, httpx2.InvalidURL):
        return False


@dataclass(slots=True)
class Faults:
    """The chance, from 0 to 1, of each mishap. An event's fate is drawn when it is created."""

    duplicate: float = 0
    reorder: float = 0
    delay: float = 0
    drop: float = 0
    delay_s: float = 2  # how long a delayed event waits


class Delivery(NamedTuple):
    due: float
    number: int
    event: Json
    retries: int
    endpoint: str | None = None  # a registered one, or else the courier's own URL


class Courier:
    """Sends each event made from now on. With no faults and a `concurrency` of 1 they arrive in order.

    Events go to `webhook_url`, if there is one, and to each endpoint registered through the API that asks for them
    and is on a loopback address. In a test:

        async with Courier(sandbox).running() as courier:
            sandbox.pay(session_id)
            await courier.drained()
    """

    def __init__(
        self,
        sandbox: Sandbox,
        webhook_url: str | None = None,
        webhook_secret: str = "",
        *,
        concurrency: int = 1,
        retry_delays_s: Sequence[float] = RETRY_DELAYS_S,
    ) -> None:
        self.sandbox = sandbox
        self.webhook_url = webhook_url
        self.webhook_secret = webhook_secret
        self.concurrency = concurrency
        self.retry_delays_s = retry_delays_s
        self.faults = Faults()
        self.delivered = self.dropped = self.abandoned = 0
        self._random = random.Random(sandbox.seed)
        self._numbers = itertools.count()
        self._queue: list[Delivery] = []  # a heap
        self._in_flight = 0
        self._wake: Callable[[], object] | None = None
        if webhook_url:
            sandbox.webhook_endpoints.append({"url": webhook_url, "enabled_events": ["*"]})
        sandbox.listeners.append(self._accept)

    async def run(self) -> None:
        """Delivers until cancelled. It also ticks the sandbox, so that renewals happen in a quiet hour."""
        loop, woken = asyncio.get_running_loop(), asyncio.Event()
        self._wake = lambda: loop.call_soon_threadsafe(woken.set)
        try:
            async with httpx2.AsyncClient(timeout=10, trust_env=False) as client, asyncio.TaskGroup() as tasks:
                while True:
                    woken.clear()
                    self.sandbox.tick()
                    while (wait_s := self._wait_s()) <= 0:
                        self._in_flight += 1
                        tasks.create_task(self._attempt(client, heapq.heappop(self._queue)))
                    with suppress(TimeoutError):
                        async with asyncio.timeout(wait_s):
                            await woken.wait()
        finally:
            self._wake, self._in_flight = None, 0

    @asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """Delivers for as long as the block runs."""
        task = asyncio.create_task(self.run())
        try:
            yield self
        finally:
            task.cancel()
            await asyncio.wait([task])
            if not task.cancelled():
                task.result()

    async def drained(self) -> None:
        """Returns once every event so far is acknowledged, dropped or given up on."""
        while self._queue or self._in_flight:  # noqa: ASYNC110 (`run` may be on another thread's loop)
            await asyncio.sleep(0.005)

    def _wait_s(self) -> float:
        if not self._queue or self._in_flight >= self.concurrency:
            return TICK_S
        return min(self._queue[0].due - time.monotonic(), TICK_S)

    def _accept(self, event: Json) -> None:
        if self.webhook_url:
            self._dispatch(event, None)
        for endpoint in self.sandbox.registered_endpoints:
            if self._destination(event, endpoint.id):
                self._dispatch(event, endpoint.id)

    def _destination(self, event: Json, endpoint_id: str | None) -> tuple[str, str] | None:
        """The URL and the secret. An endpoint can be moved, disabled or deleted between two attempts."""
        if endpoint_id is None:
            return (self.webhook_url, self.webhook_secret) if self.webhook_url else None
        endpoint = self.sandbox.state.records.get(endpoint_id)
        if isinstance(endpoint, WebhookEndpoint) and endpoint.wants(event["type"]) and is_loopback(endpoint.url):
            return endpoint.url, endpoint.secret
        return None

    def _dispatch(self, event: Json, endpoint_id: str | None) -> None:
        faults, draw = self.faults, self._random.random
        if draw() < faults.drop:
            self.dropped += 1
            return
        for _ in range(2 if draw() < faults.duplicate else 1):
            wait_s = draw() * REORDER_WINDOW_S if draw() < faults.reorder else 0
            self._enqueue(event, endpoint_id, wait_s + (faults.delay_s if draw() < faults.delay else 0), retries=0)

    def _enqueue(self, event: Json, endpoint_id: str | None, wait_s: float, retries: int) -> None:
        delivery = Delivery(time.monotonic() + wait_s, next(self._numbers), event, retries, endpoint_id)
        heapq.heappush(self._queue, delivery)
        if wake := self._wake:
            wake()

    async def _attempt(self, client: httpx2.AsyncClient, delivery: Delivery) -> None:
        destination = self._destination(delivery.event, delivery.endpoint)
        try:
            acknowledged = destination is not None and await self._send(client, delivery.event, *destination)
        except asyncio.CancelledError:
            heapq.heappush(self._queue, delivery)  # for the next `run`
            raise
        if acknowledged:
            self.delivered += 1
        elif destination and delivery.retries < len(self.retry_delays_s):
            wait_s = self.retry_delays_s[delivery.retries]
            self._enqueue(delivery.event, delivery.endpoint, wait_s, delivery.retries + 1)
        else:
            self.abandoned += 1
        self._in_flight -= 1
        if self._wake:
            self._wake()

    async def _send(self, client: httpx2.AsyncClient, event: Json, url: str, secret: str) -> bool:
        body = encode(event)
        headers = {"Content-Type": "application/json; charset=utf-8", "Stripe-Signature": sign(body, secret)}
        try:
            return (await client.post(url, content=body, headers=headers)).is_success
        except httpx2.HTTPError:
            return False
