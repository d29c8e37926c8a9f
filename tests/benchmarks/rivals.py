"""What creditd is measured against, written as a careful engineer would write each on an afternoon.

They do less than creditd (no grants, authentication, idempotency keys, logs or metrics), and get its
speed-ups where those are a line: uvloop, httptools, msgspec, and a pool that skips its reset query.

    python rivals.py web PORT | worker
"""

import os
import sys
from contextlib import asynccontextmanager

import arq
import asyncpg
import msgspec
import uvicorn
import uvloop
from arq.connections import RedisSettings
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route
from stripe import WebhookSignature

SCHEMA = """
CREATE TABLE events (id text PRIMARY KEY, body text NOT NULL);
CREATE TABLE accounts (id text PRIMARY KEY, balance bigint NOT NULL CHECK (balance >= 0));
CREATE TABLE entries (
    id bigserial PRIMARY KEY, account text NOT NULL, amount bigint NOT NULL, balance_after bigint NOT NULL,
    reference text UNIQUE, created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON entries (account, id);
"""
POST_ENTRY = "INSERT INTO entries (account, amount, balance_after, reference) VALUES ($1, $2, $3, $4)"


async def _no_reset(_connection):
    pass


async def open_pool():
    return await asyncpg.create_pool(os.environ["DATABASE_URL"], reset=_no_reset)


def answer(content, status=200):
    return Response(msgspec.json.encode(content), status, media_type="application/json")


async def webhook(request):
    body = (await request.body()).decode()
    WebhookSignature.verify_header(body, request.headers["stripe-signature"], os.environ["STRIPE_WEBHOOK_SECRET"], 300)
    await request.state.queue.enqueue_job("apply_event", body)
    return answer({"received": True})


async def apply_event(context, body):
    event = msgspec.json.decode(body)
    session = event["data"]["object"]
    account, credits = session["metadata"]["creditd_account"], int(session["metadata"]["creditd_credits"]) * 10**6
    async with context["pool"].acquire() as connection, connection.transaction():
        if await connection.fetchval(
            "INSERT INTO events VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING true", event["id"], body
        ):
            balance = await connection.fetchval(
                """INSERT INTO accounts VALUES ($1, $2)
                   ON CONFLICT (id) DO UPDATE SET balance = accounts.balance + $2 RETURNING balance""",
                account,
                credits,
            )
            await connection.execute(POST_ENTRY, account, credits, balance, session["id"])


async def spend(request):
    body = msgspec.json.decode(await request.body())
    account, amount = f"user:{body['user_id']}", int(body["amount"]) * 10**6
    async with request.state.pool.acquire() as connection, connection.transaction():
        balance = await connection.fetchval("SELECT balance FROM accounts WHERE id = $1 FOR UPDATE", account) - amount
        if balance < 0:
            return answer({}, 402)
        await connection.execute("UPDATE accounts SET balance = $2 WHERE id = $1", account, balance)
        await connection.execute(POST_ENTRY, account, -amount, balance, None)
    return answer({"balance": balance})


async def read(request):
    query = "SELECT balance FROM accounts WHERE id = $1"
    return answer({"balance": await request.state.pool.fetchval(query, request.path_params["account"])})


@asynccontextmanager
async def lifespan(_app):
    yield {"pool": await open_pool(), "queue": await arq.create_pool(RedisSettings.from_dsn(os.environ["REDIS_URL"]))}


async def work():
    await arq.Worker(
        [apply_event],
        redis_settings=RedisSettings.from_dsn(os.environ["REDIS_URL"]),
        ctx={"pool": await open_pool()},
        poll_delay=0.01,
        max_jobs=32,
        keep_result=0,
    ).async_run()


if __name__ == "__main__":
    if sys.argv[1] == "worker":
        uvloop.run(work())
    routes = [
        Route("/api/payments/webhook", webhook, methods=["POST"]),
        Route("/api/v1/credits/spend", spend, methods=["POST"]),
        Route("/accounts/{account}", read),
        Route("/readyz", answer({})),
    ]
    options = {"access_log": False, "log_level": "warning", "proxy_headers": False, "server_header": False}
    uvicorn.run(Starlette(routes=routes, lifespan=lifespan), port=int(sys.argv[2]), **options)
