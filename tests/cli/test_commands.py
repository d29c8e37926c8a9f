import asyncio
import json
import re
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from services.cli.doctor import examine
from services.cli.embedded import free_port
from shared.gateway.client import Gateway
from shared.gateway.event_types import EVENT_TYPES
from tests.support.billing import CATALOG_PATH, bearer
from tests.support.cluster import creditd


@pytest.fixture
def run(live_world):
    return lambda *arguments, **env: asyncio.to_thread(creditd, *arguments, env=live_world.environment | env)


def test_a_production_command_has_no_default_secrets():
    result = creditd("serve", env={})
    assert (result.returncode, result.stdout, "Traceback" in result.stderr) == (1, "", False)
    assert all(name in result.stderr for name in ("STRIPE_SECRET_KEY", "STRIPE_WEBHOOK_SECRET", "CREDITD_JWT_SECRET"))


def test_an_unreachable_postgres_is_one_plain_message():
    result = creditd("audit", env={"DATABASE_URL": f"postgres://u:hunter2@127.0.0.1:{free_port()}/x"})
    assert (result.returncode, result.stderr.count("\n"), "hunter2" in result.stderr) == (1, 1, False)


async def test_a_process_refuses_an_old_schema_and_the_other_mode(run, stores):
    empty = await stores.create_database(migrated=False)
    refused = await run("worker", DATABASE_URL=empty)
    assert (refused.returncode, "run `creditd migrate`" in refused.stderr) == (1, True)
    assert [(await run("migrate", DATABASE_URL=empty)).stdout.split()[0] for _ in range(2)] == ["Applied", "The"]
    refused = await run("api", "--port", 0, STRIPE_SECRET_KEY="sk_live_x")
    assert (refused.returncode, "holds test mode data" in refused.stderr) == (1, True)


async def test_keys_are_created_listed_and_revoked(run, live_world):
    [key] = (await run("keys", "create", "--role", "user", "--user", "u9", "--name", "a\x1b[31m")).stdout.splitlines()
    assert (await live_world.http.get("/api/v1/credits/balance", headers=bearer(key))).json()["user_id"] == "u9"
    listed = (await run("keys", "list")).stdout
    assert ("u9" in listed, key in listed, "\x1b" in listed) == (True, False, False)
    assert (await run("keys", "revoke", listed.splitlines()[-1].split()[0])).returncode == 0
    assert (await live_world.http.get("/api/v1/credits/balance", headers=bearer(key))).status_code == 401
    assert (
        (await run("keys", "create", "--role", "user")).returncode
        == (await run("keys", "revoke", "99")).returncode
        == 1
    )


async def test_the_audit_exits_1_on_a_difference(run, live_world):
    await live_world.give(5)
    assert (await run("audit")).returncode == 0
    await live_world.pool.execute("UPDATE accounts SET balance = balance + 1")
    result = await run("audit", "--json")
    first = json.loads(result.stdout)["differences"][0]
    assert (result.returncode, first["account"], first["stored"], first["recomputed"]) == (
        1,
        "user:u1",
        "5.000001",
        "5",
    )
    await live_world.pool.execute("UPDATE accounts SET balance = balance - 1")


async def test_catch_up_finds_events_and_replay_applies_the_dead_ones(run, live_world, tmp_path):
    live_world.stripe.buy(7)
    live_world.stripe.subscribe("price_unlisted")
    caught = await run("catch-up", "--since", "45d")
    assert ("6 were new" in caught.stdout, "only 30 days" in caught.stderr) == (True, True)
    assert (await run("catch-up", "--since", "whenever")).returncode == 2
    dead = json.loads((await run("events", "list", "--status", "dead", "--json")).stdout)
    shown = json.loads((await run("events", "show", dead[0]["id"])).stdout)
    assert (len(dead), shown["body"]["id"], "price_unlisted" in shown["reason"]) == (3, dead[0]["id"], True)

    fixed = tmp_path / "catalog.toml"
    fixed.write_text(CATALOG_PATH.read_text().replace("price_basic_old", "price_unlisted"))
    for unset in (("",), ("", "--dead")):  # as from an unset "$ID"
        assert (await run("events", "replay", *unset, CREDITD_CATALOG=str(fixed))).returncode == 2
    assert (await run("events", "replay", "--dead", CREDITD_CATALOG=str(fixed))).stdout.count("applied") == 3
    assert await live_world.balance() == "1007"


async def test_the_doctor_passes_a_sound_set_up_and_says_how_to_fix_each_fault(run, live_world, tmp_path):
    endpoint = {"url": "https://billing.example/api/payments/webhook", "enabled_events": list(EVENT_TYPES)}
    live_world.stripe.webhook_endpoints.append(endpoint)
    sound = await run("doctor")
    assert (sound.returncode, {line.split()[0] for line in sound.stdout.splitlines()}) == (0, {"ok"})

    endpoint["enabled_events"].remove("refund.failed")
    text = (
        CATALOG_PATH.read_text()
        .replace("2999", "1999")
        .replace("price_basic_old", "price_gone")
        .replace('"usd"', '"eur"')
    )
    (tmp_path / "catalog.toml").write_text(text.replace("saver_month", "x").replace("saver_year", "saver_month"))
    await live_world.pool.execute("UPDATE installation SET livemode = true")
    await live_world.runtime.redis.config_set("appendfsync", "everysec", "maxmemory-policy", "allkeys-lru")
    try:
        result = await run("doctor", "--json", CREDITD_CATALOG=str(tmp_path / "catalog.toml"))
    finally:
        await live_world.runtime.redis.config_set("appendfsync", "always", "maxmemory-policy", "noeviction")
    failures = [finding for finding in json.loads(result.stdout) if finding["level"] == "fail"]
    assert (result.returncode, all(finding["fix"] for finding in failures)) == (1, True)
    causes = [
        "live mode data",
        "appendfsync always",
        "noeviction",
        "amount 2999",
        "no price price_gone",
        "currency usd",
        "interval 1 month",
        "refund.failed",
    ]
    assert [cause for cause in causes if cause not in str(failures)] == []


async def test_the_doctor_proves_that_the_key_can_sell_and_leaves_nothing_open(world):
    async def failures():
        findings = await examine(world.runtime.settings, world.environment)
        return [finding.message for finding in findings if finding.level == "fail" and "skew" not in finding.message]

    world.stripe.managed_payments = True
    assert await failures() == []
    await world.deliver()
    assert [event["type"] for event in world.stripe.events] == ["checkout.session.expired"] * 2
    assert await world.pool.fetchval("SELECT array_agg(status) FROM events") == ["ignored"] * 2

    world.stripe.fail_next(2, 403, "/v1/checkout/sessions")
    assert [message.partition(".")[0] for message in await failures()] == [
        "The key cannot sell credits",
        "The key cannot sell a plan",
    ]


async def test_the_doctor_only_warns_of_an_endpoint_that_was_set_up_for_the_first_release(world):
    released = [name for name in EVENT_TYPES if name != "invoice.voided"]
    world.stripe.webhook_endpoints.append({"url": "https://x.example/api/payments/webhook", "enabled_events": released})
    findings = await examine(world.runtime.settings, world.environment)
    assert [finding.level for finding in findings if "invoice.voided" in (finding.fix or "")] == ["warn"]


async def test_the_doctor_notices_clock_skew(world, monkeypatch):
    async def long_ago(_gateway):
        return datetime(2020, 1, 1, tzinfo=UTC)

    monkeypatch.setattr(Gateway, "time", long_ago)
    findings = await examine(world.runtime.settings, world.environment)
    assert [finding.fix for finding in findings if finding.level == "fail"] == ["Keep the clock right with NTP."]


async def test_an_old_dump_and_a_catch_up_recover_all_that_stripe_knows(run, live_world, stores, tmp_path):
    world, tools, dump = live_world, stores.postgres.binaries, tmp_path / "dump"
    payment = world.stripe.buy(100)
    await run("catch-up")
    await world.spend(10)
    backup = [tools / "pg_dump", "--format=custom", f"--file={dump}", world.environment["DATABASE_URL"]]
    await asyncio.to_thread(subprocess.run, backup, check=True)
    world.stripe.refund(payment, 2500)
    world.stripe.subscribe()
    await world.deliver()
    await world.spend(1)  # which only creditd knew

    restored = await stores.create_database(migrated=False)
    await asyncio.to_thread(subprocess.run, [tools / "pg_restore", f"--dbname={restored}", dump], check=True)
    for command in ("migrate", "catch-up", "audit"):
        assert (await run(command, DATABASE_URL=restored)).returncode == 0
    runtime = await world.another_runtime(database_url=restored)
    assert (await world.balance(), (await runtime.ledger.account("user:u1")).balance) == ("1064", 1065 * 10**6)


async def test_a_store_that_cannot_be_used_as_named_stops_a_command_with_one_message(run, live_world, stores):
    await stores.execute("CREATE ROLE guest LOGIN PASSWORD 'guest'")
    as_guest = re.sub("//.*@", "//guest:guest@", await stores.create_database(migrated=False))
    for arguments, name, value in (
        (["migrate"], "DATABASE_URL", as_guest),
        (["receiver", "--port", 0], "REDIS_URL", stores.valkey.url(99)),
        (["receiver", "--port", 0], "REDIS_URL", stores.valkey.url() + "?colour=red"),
        (["receiver", "--port", 0], "REDIS_URL", stores.valkey.url().replace(":test", ":wrong")),
    ):
        result = await run(*arguments, **{name: value})
        assert (result.returncode, name in result.stderr, result.stderr.count("\n")) == (1, True, 1), result.stderr
    assert (await run("doctor", REDIS_URL=stores.valkey.url(99))).returncode == 1
    assert (await run("doctor", REDIS_URL=stores.valkey.url() + "?family=0")).returncode == 0


def test_production_never_loads_the_sandbox():
    check = "import sys, services.cli.main; sys.exit('services.sandbox' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
