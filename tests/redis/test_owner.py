"""Two installations, and one Redis."""

import asyncio
import json

import pytest
from websockets.asyncio.client import connect

from shared.inbox.queue import Queue
from shared.redis.client import open_redis
from shared.redis.live import Announcer, key_topic
from shared.redis.owner import OWNER_KEY, SharedRedis
from tests.support.billing import bearer, token
from tests.support.installation import open_installation
from tests.support.world import eventually


@pytest.fixture
async def ours(stores, tmp_path):
    async with open_installation(tmp_path, await stores.create_database(), stores.empty_redis(4)) as opened:
        yield opened


async def refuses(process):
    return await asyncio.to_thread(process.popen.wait, 30) == 1 and "`creditd claim-redis`" in process.log.read_text()


async def test_the_second_is_refused_until_redis_is_handed_over(ours, stores):
    other = {"DATABASE_URL": await stores.create_database()}
    await ours.start()
    for role in ("worker", "api", "serve"):
        assert await refuses(ours.cluster.start(role, **other))
    assert "fail  The Redis database in REDIS_URL belongs to" in (await ours.run("doctor", **other)).stdout
    await ours.works()

    assert (await ours.run("claim-redis", **other)).stdout.endswith("Events queued in it: 0.\n")
    assert [await refuses(process) for process in (ours.api, ours.worker)] == [True, True]
    await ours.start("worker", **other)


@pytest.mark.parametrize("role", ["api", "worker"])
async def test_a_wiped_redis_is_claimed_again(ours, stores, role):
    await ours.start(role)
    async with open_redis(ours.cluster.env["REDIS_URL"]) as redis:
        await redis.flushdb()
        await eventually(lambda: redis.get(OWNER_KEY))
    assert await refuses(ours.cluster.start(role, DATABASE_URL=await stores.create_database()))


async def test_one_that_starts_while_redis_is_down_is_checked_later_and_takes_nothing(ours, stores):
    await ours.start("receiver", "api")
    await ours.buy(5)
    stores.valkey.stop()
    try:
        url = await stores.create_database()
        others = [ours.cluster.start(role, DATABASE_URL=url) for role in ("api", "worker")]
        await eventually(lambda: all('"started"' in other.log.read_text() for other in others), 60)
    finally:
        stores.valkey.start()
    assert [await refuses(other) for other in others] == [True, True]
    await ours.start("worker")
    await ours.spend(5)


async def test_no_job_is_leased_to_another_installation(world):
    world.stripe.buy(1)
    await world.post_webhook(world.take_events()[-1])
    queue = Queue(world.runtime.redis)
    with pytest.raises(SharedRedis):
        await queue.claim(10, "another")
    assert len(await queue.claim(10, world.runtime.installation)) == 1


async def test_news_from_another_database_number_is_harmless(world, stores):
    """Redis has one set of channels for all its databases."""
    await world.give(5)
    url = world.url.replace("http", "ws") + "/api/ws"
    async with (
        connect(url, additional_headers=bearer(token()), proxy=None) as socket,
        open_redis(stores.valkey.url(4)) as theirs,
    ):
        await socket.recv()
        announcer = Announcer(theirs)
        announcer.announce(["user:u1", key_topic(1)], [("user:u1", "cs_of_theirs")])
        await announcer.close()
        await world.spend(1)
        while (message := json.loads(await asyncio.wait_for(socket.recv(), 10)))["credit_balance"] == "5":
            pass
        assert message["credit_balance"] == "4"
