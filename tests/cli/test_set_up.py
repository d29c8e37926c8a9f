"""Mistakes in the set-up are named, and what the message says to do works."""

import re

import pytest

from services.cli.doctor import examine
from services.process.lifecycle import Roles, running
from shared.config.settings import settings_from
from shared.postgres.database import open_pool
from tests.support.billing import CATALOG_PATH
from tests.support.installation import open_installation


def one_line(result):
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    return result.stderr


async def execute(url, *statements):
    async with open_pool(url) as pool:
        for statement in statements:
            await pool.execute(statement)


@pytest.fixture
async def ours(stores, tmp_path):
    async with open_installation(tmp_path, await stores.create_database(migrated=False), stores.empty_redis(4)) as new:
        yield new


@pytest.mark.parametrize(
    "theirs",
    [
        "CREATE TYPE holds AS ENUM ()",
        "CREATE TABLE users (); CREATE INDEX subscriptions_by_account ON users ((1))",
        "CREATE FUNCTION refuse_to_change_entries() RETURNS int RETURN 1",
    ],
)
async def test_migrate_names_any_clash(ours, theirs):
    await execute(ours.cluster.env["DATABASE_URL"], theirs)
    assert "CREATE SCHEMA creditd" in one_line(await ours.run("migrate"))


async def test_creditd_lives_beside_an_apps_own_accounts_as_migrate_says(ours, stores):
    url = ours.cluster.env["DATABASE_URL"]
    await execute(url, "CREATE TABLE accounts AS SELECT 'theirs' AS name")
    advice = one_line(await ours.run("migrate"))
    assert '"accounts" already exists' in advice
    statements = re.findall(r"`((?:CREATE|ALTER) .*?)`", advice.replace("<role>", "billing"))
    if "<role>" in advice:  # behind a pooler
        await execute(url, "CREATE ROLE billing LOGIN PASSWORD 'billing'", *statements)
        assert "a role of its own" in one_line(await ours.run("migrate", DATABASE_URL=url + "&schema=creditd"))
        ours.cluster.env["DATABASE_URL"] = re.sub("//.*@", "//billing:billing@", url)
    else:
        await execute(url, *statements)
        ours.cluster.env["DATABASE_URL"] = url + re.search("`(&.*?)`", advice)[1]

    assert (await ours.run("migrate")).returncode == 0
    await ours.start()
    await ours.works()
    ours.stripe.failures.clear()
    for command in ("audit", "doctor", "catch-up", "keys list", "events list", "events replay --dead", "claim-redis"):
        assert (await ours.run(*command.split())).returncode == 0, command
    async with open_pool(url) as pool:
        assert await pool.fetchval("SELECT array_agg(name) FROM public.accounts") == ["theirs"]
        assert await pool.fetchval("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'") == 1


@pytest.mark.parametrize("option", ["schema=billing", "search_path=my-billing", "options=-csearch_path%3DBilling"])
async def test_a_schema_that_does_not_exist_is_named(ours, stores, option):
    direct = re.sub(r":\d+/", f":{stores.postgres.port}/", ours.cluster.env["DATABASE_URL"])
    ours.cluster.env["DATABASE_URL"] = f"{direct}&{option}"
    [advice] = {one_line(await ours.run(command)) for command in ("migrate", "worker")}
    await execute(direct, re.search("`(CREATE .*?)`", advice)[1])
    assert [(await ours.run(command)).returncode for command in ("migrate", "audit")] == [0, 0]


async def test_prices_that_have_subscribers_may_not_leave_the_catalog(world, tmp_path, logs):
    for user, price in enumerate(["price_basic_year", "price_basic_year", "price_basic_old", "price_saver_month"]):
        subscription = await world.subscribed(price, account=f"user:u{user}")
    world.stripe.cancel(subscription, at_period_end=False)
    await world.deliver()

    async def complaints(catalog):
        (tmp_path / "catalog.toml").write_text(catalog)
        with settings_from(world.environment | {"CREDITD_CATALOG": str(tmp_path / "catalog.toml")}) as read:
            core = read.core()
        async with running(Roles(core=core), clock=world.clock):
            found = [(line["level"], line["event"]) for line in logs]
        found += [(finding.level, finding.message) for finding in await examine(core, world.environment)]
        return [(level, re.findall(r"price_\w+ \(.*?\)", text)) for level, text in found if "subscribers" in text]

    catalog = CATALOG_PATH.read_text()
    assert await complaints(catalog) == []
    named = ["price_basic_old (1 subscriber)", "price_basic_year (2 subscribers)"]
    changed = re.sub("price_(basic_year|basic_old|saver_month)", r"price_new_\1", catalog)
    assert await complaints(changed) == [("warning", named), ("fail", named)]
