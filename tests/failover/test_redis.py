"""Redis fails over or freezes under running processes."""

import asyncio
import shutil
import signal
from contextlib import aclosing, nullcontext

import pytest
import uvloop

from shared.inbox.queue import APPLY_EVENTS, Queue
from shared.redis.client import REDIS_ERRORS, messages, open_redis
from tests.support.cluster import creditd
from tests.support.installation import open_installation
from tests.support.replicas import (
    SENTINEL_PASSWORD,
    SERVICE,
    Address,
    Node,
    crash,
    frozen,
    make_certificate,
    watched_redis,
)
from tests.support.stores import PASSWORD
from tests.support.world import eventually


@pytest.fixture
def binary(request):
    return None if request.config.getoption("--stores") == "embedded" else shutil.which("redis-server")


@pytest.fixture
def nodes(tmp_path, binary):
    with Node(tmp_path / "old", binary=binary) as old, Node(tmp_path / "new", binary=binary) as new:
        yield old, new


def demote(node):
    """It follows nobody, so nothing that is published elsewhere reaches it."""
    node.ask("REPLICAOF", "127.0.0.1", node.port)


def subscribed_to(node):
    return all(count for _, count in node.ask("PUBSUB NUMSUB", "creditd:changes", "creditd:wake"))


async def test_every_role_leaves_a_former_primary_that_stays_up_read_only(stores, nodes, tmp_path):
    old, new = nodes
    async with (
        Address(old).open() as address,
        open_installation(tmp_path, await stores.create_database(), address.in_place_of(old.url())) as ours,
    ):
        await ours.start()
        await ours.works()
        demote(old)
        for process in ours.cluster.processes:
            assert await ours.readiness(process) == "Redis is read-only."
            assert await asyncio.to_thread(process.metric, 'creditd_store_read_only{store="redis"}') == 1
        assert "fail  Redis is read-only." in (await ours.run("doctor")).stdout

        address.target = new
        await ours.works()
        await eventually(lambda: subscribed_to(new))
        await ours.tells_of_changes()
        assert [await ours.readiness(process) for process in ours.cluster.processes] == ["ready"] * 3


@pytest.mark.parametrize("fate", ["read-only", "frozen"])
async def test_a_subscription_follows_the_address_by_itself(nodes, fate):
    old, new = nodes
    async with (
        Address(old).open() as address,
        open_redis(address.in_place_of(old.url())) as redis,
        aclosing(messages(redis, "news")) as news,
    ):
        await asyncio.gather(*(redis.ping() for _ in range(10)))  # leaves ten connections to go stale
        assert await anext(news) is None
        address.target = new
        demote(old)
        with frozen(old) if fate == "frozen" else nullcontext():
            assert await asyncio.wait_for(anext(news), 20) is None
            assert await asyncio.gather(*(redis.publish("news", "hello") for _ in range(10))) == [1] * 10
            assert await anext(news) == b"hello"


async def test_no_wait_on_a_frozen_server_hangs(nodes):
    async with open_redis(nodes[0].url()) as redis:
        await redis.ping()
        with frozen(nodes[0]):
            waits = [asyncio.create_task(redis.set("key", bytes(2**16))) for _ in range(200)]
            await asyncio.sleep(0.2)
            for wait in waits[::2]:
                wait.cancel()
            assert not (await asyncio.wait(waits[::2], timeout=1))[1]
            assert not (await asyncio.wait(waits, timeout=10))[1]
            assert all(isinstance(wait.exception(), REDIS_ERRORS) for wait in waits[1::2])
        assert all(await asyncio.gather(*(redis.ping() for _ in range(200))))
        await eventually(lambda: nodes[0].ask("INFO")["connected_clients"] == 64 + 1)


async def test_a_call_can_be_cancelled_at_any_turn_of_the_event_loop(nodes):
    async with open_redis(nodes[0].url()) as redis:
        for turns in range(20):
            await redis.ping()
            call = asyncio.create_task(redis.blpop("nothing", 1))
            for _ in range(turns):
                await asyncio.sleep(0)
            call.cancel()
            await asyncio.wait([call])
            assert call.cancelled(), turns


def test_a_connection_that_is_lost_just_before_a_write_is_an_outage(nodes):
    async def write_after_a_reset():
        async with open_redis(nodes[0].url()) as redis:
            connection = await redis.connection_pool.get_connection()
            connection._writer.transport.abort()
            await asyncio.sleep(0.05)
            with pytest.raises(REDIS_ERRORS):
                await connection.send_command("PING")

    uvloop.run(write_after_a_reset())


async def test_a_job_that_redis_failed_under_does_not_wait_out_its_lease(world, monkeypatch):
    finish, failures = Queue.finish, [ConnectionResetError()]

    async def flaky(queue, job_id):
        if job_id.startswith(APPLY_EVENTS) and failures:
            await world.runtime.redis.persist(f"arq:in-progress:{job_id}")
            raise failures.pop()
        await finish(queue, job_id)

    async def is_drained():
        return (await Queue(world.runtime.redis).backlog()).events == 0

    monkeypatch.setattr(Queue, "finish", flaky)
    world.stripe.buy(1)
    await world.post_webhook(world.take_events()[-1])
    await world.start_worker()
    await eventually(is_drained)
    assert not failures


async def test_processes_answer_while_redis_is_frozen_and_carry_on_when_it_thaws(stores, nodes, tmp_path):
    async with open_installation(tmp_path, await stores.create_database(), nodes[0].url()) as ours:
        await ours.start()
        await ours.works()
        with frozen(nodes[0]):
            await ours.spend(1)
            assert [await ours.readiness(process) for process in ours.cluster.processes] == ["Cannot reach Redis."] * 3
        await ours.works()
        await ours.tells_of_changes()
        with frozen(nodes[0]):
            ending = (asyncio.to_thread(process.end, signal.SIGTERM) for process in ours.cluster.processes)
            assert await asyncio.gather(*ending) == [0, 0, 0]


@pytest.mark.parametrize("fate", ["killed", "frozen", "replaced"])
async def test_every_role_follows_sentinel(stores, tmp_path, binary, fate):
    with watched_redis(tmp_path, binary=binary) as watched:
        old, new = watched.nodes
        async with open_installation(tmp_path, await stores.create_database(), watched.url()) as ours:
            await ours.start()
            await ours.works()
            if fate == "killed":
                crash(old)
            elif fate == "replaced":  # it goes on taking writes for a while
                watched.sentinels[-1].ask("SENTINEL", "FAILOVER", SERVICE)
            with frozen(old) if fate == "frozen" else nullcontext():
                await eventually(lambda: watched.primary() is new, 60)
                if fate == "replaced":
                    await eventually(lambda: subscribed_to(new))
                with frozen(watched.sentinels[0]):
                    await ours.works()
                    await eventually(lambda: subscribed_to(new))
                    await ours.tells_of_changes()


async def in_time(command):
    """Each first connection loads the system's certificates, which on a busy machine can outlast its time."""
    for _ in range(5):
        try:
            return await command()
        except REDIS_ERRORS as error:
            if "Timeout" not in repr(error):
                raise
    return await command()


@pytest.mark.skipif(not shutil.which("redis-server"), reason="needs the system's Redis, which speaks TLS")
async def test_sentinel_takes_tls_and_a_password_of_its_own(tmp_path):
    tls = make_certificate(tmp_path)
    with watched_redis(tmp_path, binary=shutil.which("redis-server"), tls=tls) as watched:
        untrusted = watched.url("rediss+sentinel")
        url = f"{untrusted}&ssl_ca_certs={tls[0]}&ssl_check_hostname=true"
        async with open_redis(url) as redis:
            assert await in_time(lambda: redis.set("key", "value"))
        assert watched.nodes[0].ask("INFO")["db2"]["keys"] == 1

        for wrong, cause in {untrusted: "certificate verify failed", url.replace(SERVICE, "other"): "'other'"}.items():
            async with open_redis(wrong) as redis:
                with pytest.raises(REDIS_ERRORS, match=cause) as refused:
                    await in_time(redis.ping)
            assert "-password" not in str(refused.value)
        for wrong, cause in {
            url.replace(SENTINEL_PASSWORD, "wrong-password"): "Sentinel refuses",
            url.replace(f"sentinel_password={SENTINEL_PASSWORD}&", ""): "Sentinel refuses",
            url.replace(PASSWORD, "wrong-password"): "Redis refuses",
        }.items():
            result = creditd("receiver", "--port", 0, env={"REDIS_URL": wrong, "STRIPE_WEBHOOK_SECRET": "whsec_x"})
            assert (result.returncode, cause in result.stderr, "-password" in result.stderr) == (1, True, False)
