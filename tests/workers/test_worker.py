import asyncio

import pytest
from redis.exceptions import TimeoutError as RedisTimeoutError

from shared.events import pipeline
from shared.inbox.queue import Queue
from tests.support.billing import DAY
from tests.support.world import eventually, only
from workers.worker import Worker


async def queue_purchases(world, count):
    world.stripe.fail_next(10**6, 400, "/v1/events")  # so that catch-up hides no loss
    for _ in range(count):
        world.stripe.buy(credits=1)
    events = only(world.take_events(), "checkout.session.completed")
    assert {answer.status_code for answer in await asyncio.gather(*map(world.post_webhook, events))} == {200}


async def balance_becomes(world, balance):
    async def reached():
        return await world.balance() == balance

    await eventually(reached)


async def test_a_job_outlasts_any_number_of_failures(world, monkeypatch):
    real, tries = pipeline.process, []

    async def flaky(runtime, deliveries):
        tries.append(len(deliveries))
        if len(tries) <= 7:  # arq's own limit is 5
            raise (ConnectionResetError if len(tries) % 2 else KeyError)
        return await real(runtime, deliveries)

    monkeypatch.setattr(pipeline, "process", flaky)
    monkeypatch.setattr("workers.jobs.RETRY_PAUSE_S", 0)
    await queue_purchases(world, 1)
    await world.start_worker()
    await balance_becomes(world, "1")


async def test_a_job_that_times_out_is_run_again(world, monkeypatch, logs):
    monkeypatch.setattr("workers.jobs.JOB_TIMEOUT_S", 0.1)
    monkeypatch.setattr("workers.jobs.RETRY_PAUSE_S", 0)
    await queue_purchases(world, 1)
    async with world.pool.acquire() as connection, connection.transaction():
        await connection.execute("LOCK accounts")
        worker = await world.start_worker()
        await eventually(lambda: worker.jobs_retried >= 2)
        assert (await Queue(world.runtime.redis).backlog()).events == 1
    await balance_becomes(world, "1")


async def test_a_worker_carries_on_after_redis_restarts(world, stores, logs):
    await world.start_worker()
    await queue_purchases(world, 20)
    stores.valkey.process.kill()
    stores.valkey.stop()
    await eventually(lambda: any(line["event"] == "worker cannot reach Redis" for line in logs))
    stores.valkey.start()
    await queue_purchases(world, 20)
    await balance_becomes(world, "40")


async def test_a_worker_keeps_the_schedules(world):
    world.stripe.subscribe("price_basic_year")
    await world.give(5, expires_in_s=60, user_id="u2")
    await world.deliver()
    world.clock.advance(31 * DAY)
    world.stripe.buy(7, account="user:u3")  # whose webhook never comes
    await world.start_worker()
    await world.start_worker()
    posted = "SELECT array_agg(account || ' ' || type ORDER BY account, type) FROM entries HAVING count(*) >= 6"
    assert await eventually(lambda: world.pool.fetchval(posted)) == [
        "user:u1 expiration",
        "user:u1 subscription",
        "user:u1 subscription",
        "user:u2 bonus",
        "user:u2 expiration",
        "user:u3 purchase",
    ]


async def test_a_connection_that_froze_while_it_watched_a_key_goes_back_to_the_pool(world, monkeypatch):
    async def frozen(*_arguments, **_options):
        raise RedisTimeoutError

    redis = Worker(await world.another_runtime()).pool
    pipe = redis.pipeline()
    await pipe.watch("key")
    connection = pipe.connection
    with monkeypatch.context() as patch:
        patch.setattr(connection, "read_response", frozen)
        with pytest.raises(RedisTimeoutError):
            await pipe.reset()
    assert connection not in redis.connection_pool._in_use_connections
    assert await redis.get("key") is None  # and not the answer that was never read
