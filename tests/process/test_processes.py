"""Real processes, under what operators and bad luck do to them."""

import asyncio
import json
import signal
from contextlib import asynccontextmanager

import asyncpg
import httpx2
import pytest

from services.process.lifecycle import listen, serving
from services.receiver.webhook import WEBHOOK_PATH
from services.sandbox import create_app, encode, sign
from shared.core.clock import Clock
from tests.support.billing import JWT_SECRET, STRIPE_KEY, WEBHOOK_SECRET, Stripe, bearer, environment, token
from tests.support.cluster import Cluster, fetch
from tests.support.stores import PASSWORD
from tests.support.world import eventually


@pytest.fixture
async def cluster(stores, tmp_path):
    with listen("127.0.0.1", 0) as sock:
        stripe = Stripe(f"http://127.0.0.1:{sock.getsockname()[1]}", Clock())
        stripe.fail_next(10**6, 400, "/v1/events")  # so that catch-up hides no loss
        values = environment(await stores.create_database(), stores.empty_redis(1), stripe.base_url)
        with Cluster(values, tmp_path) as cluster:
            async with (
                serving(create_app(stripe), sock),
                httpx2.AsyncClient(trust_env=False, timeout=40) as http,
            ):
                cluster.stripe, cluster.http = stripe, http
                yield cluster
    for log in tmp_path.glob("*.log"):
        assert not any(secret in log.read_text() for secret in (JWT_SECRET, STRIPE_KEY, WEBHOOK_SECRET, PASSWORD))
        assert [line for line in map(json.loads, log.read_text().splitlines()) if line["level"] == "error"] == []


async def start(cluster, *roles):
    processes = [cluster.start(role) for role in roles]
    return [await asyncio.to_thread(process.ready) for process in processes]


async def deliver_purchase(cluster, receiver):
    cluster.stripe.buy(1)
    [body] = [encode(event) for event in cluster.stripe.events[-3:] if event["type"].startswith("checkout")]
    headers = {"Stripe-Signature": sign(body, WEBHOOK_SECRET)}
    assert (await cluster.http.post(receiver.url + WEBHOOK_PATH, content=body, headers=headers)).status_code == 200


async def read(cluster, api, path="/api/account/balances"):
    return await cluster.http.get(api.url + path, headers=bearer(token()))


async def balance_becomes(cluster, api, balance, timeout_s=20):
    async def reached():
        return (await read(cluster, api)).json().get("balance") == balance

    await eventually(reached, timeout_s)


@asynccontextmanager
async def table_locked(cluster, table, query):
    """Yields a check that a process is stuck behind the lock, in a query that matches the pattern."""
    connection = await asyncpg.connect(cluster.env["DATABASE_URL"], statement_cache_size=0)
    await connection.execute(f"BEGIN; LOCK {table}")

    async def is_stuck():
        await connection.execute("SELECT pg_stat_clear_snapshot()")
        waiting = "SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE $1"
        return await connection.fetch(waiting, query)

    yield lambda: eventually(is_stuck)
    await connection.close()


def inbox_locked(cluster):
    """A worker that is stuck here has a job in hand."""
    return table_locked(cluster, "events", "SELECT id FROM events %")


async def test_a_killed_workers_events_are_applied_by_another(cluster):
    receiver, api, worker = await start(cluster, "receiver", "api", "worker")
    async with inbox_locked(cluster) as stuck:
        await deliver_purchase(cluster, receiver)
        await stuck()
        worker.end()
    assert receiver.metric("creditd_backlog_events") == 1
    assert receiver.metric("creditd_backlog_oldest_seconds") > 0
    [other] = await start(cluster, "worker")
    await balance_becomes(cluster, api, 1, timeout_s=45)
    await eventually(lambda: other.metric("creditd_backlog_events") == 0)
    assert (
        other.metric('creditd_events_total{outcome="applied"}')
        == other.metric("creditd_event_apply_seconds_count")
        == 1
    )
    assert other.metric('creditd_unsettled_events{status="dead"}') == 0
    assert api.metric('creditd_request_seconds_count{method="GET",route="/api/account/balances",status="200"}') >= 1


async def test_on_sigterm_a_worker_finishes_its_batch_and_the_api_answers_its_long_polls(cluster):
    receiver, api, worker = await start(cluster, "receiver", "api", "worker")
    async with inbox_locked(cluster) as stuck:
        await deliver_purchase(cluster, receiver)
        await stuck()
        worker.popen.send_signal(signal.SIGTERM)
        await eventually(lambda: '"stopping"' in worker.log.read_text())
    assert await asyncio.to_thread(worker.popen.wait, 30) == 0
    assert ((await read(cluster, api)).json(), receiver.metric("creditd_backlog_events")) == ({"balance": 1}, 0)

    opened = await cluster.http.post(
        f"{api.url}/api/payments/checkout", json={"packId": "micro"}, headers=bearer(token())
    )
    async with table_locked(
        cluster, "payments", "% WHERE session_id = ANY((SELECT %"
    ) as stuck:  # its first read shows that the poll has arrived
        poll = asyncio.create_task(read(cluster, api, f"/api/payments/session/{opened.json()['sessionId']}?wait=30"))
        await stuck()
    assert [await asyncio.to_thread(process.end, signal.SIGTERM) for process in (api, receiver)] == [0, 0]
    assert (await poll).json()["status"] == "pending"


async def test_while_postgres_is_down_webhooks_are_taken_and_afterwards_applied(cluster, stores):
    [running] = await start(cluster, "serve")
    await deliver_purchase(cluster, running)
    await balance_becomes(cluster, running, 1)
    stores.postgres.stop()
    try:
        starting = cluster.start("serve")
        await eventually(lambda: asyncio.to_thread(fetch, f"{starting.url}/healthz"))
        for server in (running, starting):
            await deliver_purchase(cluster, server)
            refused = await read(cluster, server)
            assert (refused.status_code, refused.headers["retry-after"]) == (503, "5")
            assert (await read(cluster, server, "/readyz")).status_code == 503
        assert running.metric('creditd_dependency_up{store="postgres"}') == 0
    finally:
        stores.postgres.start()
    await asyncio.to_thread(starting.ready)
    for server in (running, starting):
        await balance_becomes(cluster, server, 3)
