"""Postgres fails over or freezes under running processes."""

import asyncio
import signal
from contextlib import nullcontext

import asyncpg
import pytest

from shared.postgres.database import QUERY_TIMEOUT_S, open_pool, transaction
from tests.support.installation import open_installation
from tests.support.replicas import Address, Standby, configure, crash, frozen, sql, with_hosts
from tests.support.stores import open_stores
from tests.support.world import eventually

BUSY = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
CONNECTIONS = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'creditd'"


@pytest.fixture
def own(request):
    """Stores that a test may ruin."""
    with open_stores("embedded" if request.config.getoption("--stores") == "embedded" else "system") as opened:
        yield opened


@pytest.fixture
async def standby(own):
    with Standby(own.postgres.folder.with_name("standby"), own.postgres) as opened:
        await opened.make_synchronous(own.postgres)
        yield opened


async def test_every_role_leaves_a_former_primary_that_stays_up_read_only(own, standby, tmp_path):
    async with (
        Address(own.postgres).open() as address,
        open_installation(tmp_path, address.in_place_of(await own.create_database()), own.valkey.url()) as ours,
    ):
        await ours.start()
        await ours.works()
        await configure(own.postgres, "default_transaction_read_only", "on")
        assert (await ours.post("/spend", user_id="u1", amount=1)).status_code == 503
        for process in (ours.api, ours.worker):
            assert await ours.readiness(process) == "Postgres is read-only."
            assert await asyncio.to_thread(process.metric, 'creditd_store_read_only{store="postgres"}') == 1
        assert "fail  Postgres is read-only." in (await ours.run("doctor")).stdout
        assert (await ours.run("audit")).returncode == 0

        await standby.promote()
        address.target = standby
        await ours.works()
        assert await ours.readiness(ours.api) == await ours.readiness(ours.worker) == "ready"
        assert await asyncio.to_thread(ours.api.metric, 'creditd_store_read_only{store="postgres"}') == 0


@pytest.mark.parametrize("fate", ["killed", "frozen", "read-only"])
async def test_a_url_with_several_hosts_follows_the_primary(own, standby, tmp_path, fate):
    url = with_hosts(await own.create_database(), own.postgres, standby)
    async with open_installation(tmp_path, url, own.valkey.url()) as ours:
        await ours.start()
        await ours.works()
        if fate == "killed":
            crash(own.postgres)
        elif fate == "read-only":
            await configure(own.postgres, "default_transaction_read_only", "on")
            assert await ours.readiness(ours.api) == "Postgres is read-only."
            assert "fail  Postgres is read-only." in (await ours.run("doctor")).stdout
        with frozen(own.postgres) if fate == "frozen" else nullcontext():
            await standby.promote()
            await ours.works()
            assert (await ours.run("audit")).stdout.endswith("Entries: 4. Differences: 0.\n")


async def test_a_standby_is_passed_over_however_the_hosts_are_listed(own, standby):
    url, ports = own.postgres.url(), f"{standby.port},{own.postgres.port}"
    listed = with_hosts(url, standby, own.postgres)
    for each, expected in {
        listed: own.postgres,
        listed + "&target_session_attrs=read-write": own.postgres,
        with_hosts(url) + f"&host=127.0.0.1,127.0.0.1&port={ports}": own.postgres,
        listed + "&target_session_attrs=standby": standby,
    }.items():
        async with open_pool(each) as pool:
            assert await pool.fetchval("SELECT inet_server_port()") == expected.port


async def test_a_commit_that_no_standby_has_is_not_seen_when_its_caller_gives_up(own, standby):
    async def insert():
        async with transaction(pool) as connection:
            await connection.execute("INSERT INTO notes DEFAULT VALUES")

    async with open_pool(own.postgres.url()) as pool:
        await pool.execute("CREATE TABLE notes ()")
        with frozen(standby):
            inserting = asyncio.create_task(insert())
            await eventually(lambda: pool.fetchval(BUSY.replace("PgSleep", "SyncRep")))
            inserting.cancel()
            await asyncio.sleep(1)
            assert await pool.fetchval("SELECT count(*) FROM notes") == 0
        await eventually(lambda: pool.fetchval("SELECT count(*) FROM notes"))


def every_wait(pool, query):
    async def in_ours():
        async with transaction(pool, statement_ms=0) as connection:
            await connection.execute(query)

    async def in_asyncpgs():
        async with pool.acquire() as connection, connection.transaction():
            await connection.execute(query)

    return [asyncio.create_task(work) for work in (in_ours(), in_asyncpgs(), pool.fetchval(query))]


async def is_whole(own, pool):
    """Every place in the pool can be used at once, and the server has no connection besides."""
    held = [await pool.acquire() for _ in range(pool.get_max_size())]
    assert [connection.is_in_transaction() for connection in held] == [False] * len(held)
    await eventually(lambda: sql(own.postgres, f"SELECT ({CONNECTIONS}) = {len(held)}"))
    await asyncio.gather(*map(pool.release, held))
    return True


@pytest.mark.parametrize("cancelled", [True, False], ids=["cancelled", "timed out"])
async def test_no_wait_on_a_frozen_server_hangs(own, cancelled):
    async with open_pool(own.postgres.url(), size=4) as pool:
        waits = every_wait(pool, "SELECT pg_sleep(30)")
        await eventually(lambda: sql(own.postgres, f"SELECT ({BUSY}) = 3"))
        with frozen(own.postgres):
            if cancelled:
                waits += every_wait(pool, "SELECT")  # one is connecting, and two wait for a place
                await asyncio.sleep(0.1)
                for wait in waits:
                    wait.cancel()
            _, hanging = await asyncio.wait(waits, timeout=1 if cancelled else QUERY_TIMEOUT_S + 1)
            assert not hanging
            assert all(wait.cancelled() if cancelled else isinstance(wait.exception(), TimeoutError) for wait in waits)
        assert await is_whole(own, pool)


async def test_cancelled_work_stops_on_the_server_and_its_connection_serves_again(own):
    async with open_pool(own.postgres.url(), size=3) as pool:
        waits = every_wait(pool, "SELECT pg_sleep(60)")
        await eventually(lambda: sql(own.postgres, f"SELECT ({BUSY}) = 3"))
        for wait in waits:
            wait.cancel()
        await eventually(lambda: sql(own.postgres, f"SELECT ({BUSY}) = 0"))
        assert await is_whole(own, pool)
        with pytest.raises(asyncpg.DivisionByZeroError):
            async with transaction(pool) as connection:
                await connection.execute("SELECT 1 / 0")
        assert await is_whole(own, pool)


async def test_processes_answer_while_postgres_is_frozen_and_carry_on_when_it_thaws(own, tmp_path):
    async with open_installation(tmp_path, await own.create_database(), own.valkey.url()) as ours:
        await ours.start()
        await ours.works()
        with frozen(own.postgres):
            async with asyncio.timeout(2 * QUERY_TIMEOUT_S):
                assert await ours.readiness(ours.api) == "Cannot reach Postgres."
                assert (await ours.post("/spend", user_id="u1", amount=1)).status_code == 503
        await ours.works()
        with frozen(own.postgres):
            assert await asyncio.to_thread(ours.api.end, signal.SIGTERM) == 0
