"""Sending the outbox to an endpoint that answers, fails, hangs or never stops."""

import asyncio
import base64
import hmac
import json
from datetime import timedelta

import pytest
from standardwebhooks import Webhook, WebhookVerificationError
from starlette.responses import RedirectResponse, StreamingResponse

from services.cli.doctor.unattended import check_backlogs
from shared.config.settings import settings_from
from shared.core.errors import ConfigError
from shared.flows.notifications import prune_notifications
from shared.notifications import endpoint
from shared.notifications import store as outbox
from tests.support.backend import NOWHERE, SECRET, hang, open_backend, refuse
from tests.support.cluster import creditd
from tests.support.world import eventually

pytestmark = pytest.mark.settings(**NOWHERE)

OTHER_SECRET = "whsec_" + base64.b64encode(b"the secret that comes after it..").decode()


@pytest.fixture
async def backend():
    async with open_backend() as opened:
        yield opened


async def grant(world, count, prefix="u"):
    await asyncio.gather(*(world.give(1, user_id=f"{prefix}{n}") for n in range(count)))


async def answered(world, tries=1):
    query = "SELECT bool_and(tried_at IS NOT NULL AND attempts >= $1) FROM notifications"
    await eventually(lambda: world.pool.fetchval(query, tries))
    return await outbox.list_notifications(world.pool, None, limit=1000)


async def test_both_secrets_verify_while_they_roll(world, backend):
    await world.give(1, user_id='é"\\')
    async with backend.sender(world.pool, OTHER_SECRET, SECRET):
        [sent] = await answered(world)
    [(headers, body)] = backend.requests
    assert Webhook(OTHER_SECRET).verify(body, headers)["data"]["user_id"] == 'é"\\'
    signed = f"{sent.id}.{headers['webhook-timestamp']}.".encode() + body
    expected = base64.b64encode(hmac.digest(base64.b64decode(SECRET[6:]), signed, "sha256")).decode()
    assert (sent.status, headers["webhook-signature"].split()[1]) == ("delivered", f"v1,{expected}")
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRET).verify(body + b" ", headers)


async def test_two_workers_send_each_once(world, backend):
    await grant(world, 60)
    async with backend.sender(world.pool), backend.sender(world.pool):
        await answered(world)
    assert (len(backend.requests), len(backend.taken)) == (60, 60)


async def test_the_waits_grow_for_three_days_and_a_replay_keeps_the_id(world, backend, logs):
    async def redirect(_notification, _request):
        return RedirectResponse(backend.url)

    backend.answer = redirect
    await grant(world, 1)
    async with backend.sender(world.pool):
        for tries, wait_s in enumerate((5, 300, 1800, 7200, 18_000, 18_000), start=1):
            await answered(world, tries)
            assert (
                0.8
                <= await world.pool.fetchval("SELECT due_at - tried_at FROM notifications") / timedelta(seconds=wait_s)
                <= 1.2
            )
            await world.pool.execute(
                "UPDATE notifications SET due_at = now(), queued_at = queued_at - interval '12 hours'"
            )
        [failed] = await answered(world, 7)
        assert (failed.status, failed.error, len(backend.requests)) == ("failed", "status 307", 7)
        assert [each.message for each in await collect(check_backlogs(world.pool))] == [
            "Notifications that were given up: 1."
        ]
        backend.answer = None
        replayed = await asyncio.to_thread(creditd, "notifications", "replay", "--failed", env=world.environment)
        await eventually(lambda: backend.taken)
    assert (replayed.stdout, list(backend.taken), backend.url in str(logs)) == (
        "Queued again: 1.\n",
        [str(failed.id)],
        False,
    )


async def collect(findings):
    return [each async for each in findings]


async def test_an_endpoint_that_is_down_is_probed_and_gets_its_backlog_when_it_answers(world, backend):
    async def let_probe():
        sent = len(backend.requests)
        await world.pool.execute("UPDATE installation SET notify_probed_at = NULL")
        await eventually(lambda: len(backend.requests) > sent)

    backend.answer = refuse
    await grant(world, 3)
    async with backend.sender(world.pool), backend.sender(world.pool):
        await answered(world)
        await eventually(lambda: world.pool.fetchval("SELECT notify_probed_at FROM installation"))
        await grant(world, 100, "later")
        for _ in range(3):
            await let_probe()
        assert len(backend.requests) < 12
        [warning] = await collect(check_backlogs(world.pool))
        assert "Pending notifications: 103" in warning.message
        await world.pool.execute(
            "UPDATE notifications SET due_at = now() + interval '1 hour' WHERE tried_at IS NOT NULL"
        )
        backend.answer = None
        await let_probe()
        await eventually(lambda: len(backend.taken) == 103)


async def test_bodies_that_are_refused_or_hang_hold_up_no_others(world, backend):
    async def answer(notification, request):
        misbehave = {"r": refuse, "h": hang}.get(notification["data"]["user_id"][0])
        return misbehave and await misbehave(notification, request)

    backend.answer = answer
    async with backend.sender(world.pool):
        await grant(world, 5, "h")
        await grant(world, 2, "r")
        await grant(world, 50)
        await eventually(lambda: len(backend.taken) == 50)
        world.stripe.buy(account="user:buyer")
        await world.deliver()
        await world.spend(1, "buyer")
        assert (
            await world.pool.fetchval(
                "SELECT count(*) FROM notifications WHERE account LIKE 'user:h%' AND error IS NULL"
            )
            == 5
        )


@pytest.mark.parametrize(("chunk", "pause_s"), [(b"x" * 65_536, 0), (b"x", 0.05)], ids=["flood", "trickle"])
async def test_an_answer_without_end_counts_by_its_status_and_is_left(world, backend, chunk, pause_s):
    async def endless():
        for _ in range(2000):
            await asyncio.sleep(pause_s)
            yield chunk
        finished.append(True)

    async def answer(_notification, _request):
        return StreamingResponse(endless())

    backend.answer, finished = answer, []
    await grant(world, 1)
    async with backend.sender(world.pool):
        [sent] = await answered(world)
    assert (sent.status, finished) == ("delivered", [])


async def test_no_answer_in_time_is_a_failure(world, backend, monkeypatch):
    monkeypatch.setattr(endpoint, "TIMEOUT_S", 0.2)
    backend.answer = hang
    await grant(world, 1)
    async with backend.sender(world.pool):
        [sent] = await answered(world)
    assert (sent.status, sent.error) == ("pending", "no answer in 0.2 s")


async def test_old_rows_are_pruned_and_an_endless_outage_is_given_up(world):
    ages = [("delivered", 6), ("delivered", 8), ("failed", 29), ("failed", 31), ("pending", 2), ("pending", 4)]
    await grant(world, len(ages))
    for number, (status, days) in enumerate(ages):
        await world.pool.execute(
            """UPDATE notifications SET status = $2, queued_at = now() - make_interval(days => $3),
               due_at = CASE WHEN $2 = 'pending' THEN due_at END WHERE account = $1""",
            *(f"user:u{number}", status, days),
        )
    left = "SELECT array_agg(status ORDER BY account) FROM notifications"
    await prune_notifications(world.runtime)
    assert await world.pool.fetchval(left) == ["delivered", "failed", "pending", "pending"]
    await world.pool.execute("UPDATE installation SET notify_failures = 3")
    await prune_notifications(world.runtime)
    assert await world.pool.fetchval(left) == ["delivered", "failed", "pending", "failed"]


async def test_the_commands(world, backend):
    async def run(*arguments, **env):
        return await asyncio.to_thread(creditd, "notifications", *arguments, env=world.environment | env)

    await grant(world, 2)
    listed = json.loads((await run("list", "--status", "pending", "--json")).stdout)
    assert [each["body"]["type"] for each in listed] == ["credits.granted"] * 2
    assert listed[0]["id"] in (await run("list")).stdout
    assert "There is no notification" in (await run("replay", "0" * 32)).stderr
    unreachable = await run("test")
    assert (unreachable.returncode, "ConnectError" in unreachable.stderr, "hunter2" in unreachable.stderr) == (
        1,
        True,
        False,
    )
    assert (await run("test", CREDITD_NOTIFY_URL=backend.url)).returncode == 0
    assert [each["type"] for each in backend.taken.values()] == ["test"]


@pytest.mark.parametrize("secret", ["", "hunter2", "whsec_hunter2", f"{SECRET},whsec_hunter2!!!!!!!!!!!!!!!!!!!!!!!!"])
def test_a_secret_that_is_none_stops_start_up(secret):
    with (
        pytest.raises(ConfigError, match="openssl rand") as error,
        settings_from(NOWHERE | {"CREDITD_NOTIFY_SECRET": secret}) as read,
    ):
        read.notify()
    assert "hunter2" not in str(error.value)


async def test_a_type_that_is_always_refused_does_not_hold_up_the_others(world, backend):
    async def answer(notification, request):
        return await refuse(notification, request) if notification["type"] == "credits.granted" else None

    backend.answer = answer
    await grant(world, 100)
    await world.spend(1)
    async with backend.sender(world.pool):
        await eventually(lambda: backend.taken)
    assert [each["type"] for each in backend.taken.values()] == ["balance.depleted"]
