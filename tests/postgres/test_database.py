import asyncio
import hashlib
import ssl
from importlib.resources import files
from urllib.parse import parse_qsl

import pytest

from shared import migrations
from shared.core.errors import ConfigError
from shared.migrations import LATEST, migrate, require_schema
from shared.postgres.database import open_pool
from shared.postgres.dsn import asyncpg_dsn

# A migration that has been released must never change: add a new one, and its digest here.
MIGRATIONS = {
    "0001_schema.sql": "8a3a5990b7a70b5b",
    "0002_billing.sql": "57773ff0c3bef62f",
    "0003_isolation.sql": "133bf5215a19ef0c",
    "0004_usage.sql": "be95befe878127b4",
    "0005_teams.sql": "844b88da0806feda",
    "0006_free_and_closed.sql": "e98fcb7310b171e8",
    "0007_selling.sql": "6cd8682452d27446",
    "0008_notifications.sql": "174d49f675a14e82",
    "0009_top_ups.sql": "5dfeebe19d43ed1c",
    "0010_quicker_usage.sql": "de785520efe01e08",
    "0011_reports.sql": "8d07f6e173180c6d",
    "0012_support.sql": "4833ad8e7b8e6bf5",
    "0013_recovery.sql": "1094e6a012d53595",
}


def test_no_migration_has_been_edited():
    scripts = [script for script in files("shared.migrations").iterdir() if script.name.endswith(".sql")]
    assert {script.name: hashlib.sha256(script.read_bytes()).hexdigest()[:16] for script in scripts} == MIGRATIONS


async def test_concurrent_migrations_take_turns(stores):
    async with open_pool(await stores.create_database(migrated=False), size=4) as pool:
        with pytest.raises(ConfigError, match=f"version 0 and this release needs {LATEST}"):
            await require_schema(pool)
        applied = await asyncio.gather(*(migrate(pool) for _ in range(4)))
        assert sorted(map(len, applied)) == [0, 0, 0, LATEST]
        await pool.execute("INSERT INTO creditd_migrations VALUES ($1)", LATEST + 1)
        await require_schema(pool)
        assert await migrate(pool) == []


async def test_a_migration_behind_a_long_reader_lets_requests_through_and_says_why_it_stops(stores, monkeypatch):
    monkeypatch.setattr(migrations, "_LOCK_WAIT_MS", 50)
    monkeypatch.setattr(migrations, "_PAUSE_S", 0)
    async with open_pool(await stores.create_database(migrated=False), size=3) as pool:
        with monkeypatch.context() as patch:
            patch.setattr(migrations, "_SCRIPTS", migrations._SCRIPTS[:1])
            await migrate(pool)
        async with pool.acquire() as backup, backup.transaction():
            await backup.execute("SELECT FROM invoices")
            with pytest.raises(ConfigError, match=r"Nothing was migrated.*backup"):
                await migrate(pool)
        monkeypatch.undo()
        assert len(await migrate(pool)) == LATEST - 1


async def test_urls_work_as_hosting_providers_issue_them(stores):
    await stores.execute("CREATE ROLE provided LOGIN PASSWORD 'p@ss/w:rd%'")
    address = f"127.0.0.1:{stores.postgres.port}/postgres"
    for url in (
        f"postgresql://provided:p%40ss%2Fw%3Ard%25@{address}?sslmode=prefer&channel_binding=require",
        f"postgresql+asyncpg://provided:p%40ss%2Fw%3Ard%25@{address}?pgbouncer=true&connect_timeout=10",
        f"postgres://provided:p%40ss%2Fw%3Ard%25@{address}?schema=public&keepalives=1&gssencmode=disable&ssl=false",
    ):
        async with open_pool(url) as pool:
            assert await pool.fetchval("SELECT current_user") == "provided"
    for url in (
        f"postgres://provided:hunter2@{address}",
        *(f"postgres://provided:{password}@{address}" for password in ("hun/ter2", "x?hunter=2")),
    ):
        with pytest.raises(ConfigError, match="DATABASE_URL") as refused:
            async with open_pool(url):
                pass
        assert "hun" not in str(refused.value)


def test_tls_is_asked_for_in_many_ways_and_never_dropped_quietly():
    def options(query):
        return dict(parse_qsl(asyncpg_dsn(f"postgres://u:p@db/x?{query}").partition("?")[2]))

    assert options("ssl=true") == options("sslmode=no-verify") == {"sslmode": "require"}
    assert options("sslrootcert=system") == {
        "sslmode": "verify-full",
        "sslrootcert": ssl.get_default_verify_paths().cafile,
    }
    for query, cause in {
        "sslmod=require": "'sslmod'",
        "sslmode:require": "no `=`",
        "sslmode=yes": "verify-full",
        "sslrootcert=/none": "/none",
    }.items():
        with pytest.raises(ConfigError, match=cause):
            options(query)
