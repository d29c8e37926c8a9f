"""What the doctor and the metrics say of lost writes, refused top-ups and overdue steps at Stripe."""

import dataclasses

import pytest
from prometheus_client import REGISTRY

from services.cli.doctor.finding import Finding
from services.cli.doctor.stores import check_postgres
from services.process.monitoring import metrics_route
from shared.flows.tasks import retry_stripe_tasks
from shared.recovery.marks import LOST_WRITES, LOST_WRITES_FIX, mark_key, read_marks
from shared.recovery.tasks import OVERDUE
from tests.support.mishaps import lose_writes, refuse_top_up
from tests.support.top_ups import Topper

LOSS = Finding("fail", LOST_WRITES, LOST_WRITES_FIX)


async def faults(world, **changes):
    settings = dataclasses.replace(world.runtime.settings, **changes)
    return [finding async for finding in check_postgres(settings) if finding.level != "ok"]


async def gauge(world, name):
    await metrics_route(world.runtime.redis, world.runtime).endpoint(None)
    return REGISTRY.get_sample_value(name)


async def test_the_doctor_notices_lost_writes_before_any_process_has_and_writes_nothing(world, monkeypatch):
    assert await faults(world) == []
    monkeypatch.setattr("shared.runtime.keep_mark", lambda pool, *_: read_marks(pool))
    await world.runtime.redis.set(key := mark_key(world.runtime.installation), 1000)
    before = await read_marks(world.pool)
    assert await faults(world) == [LOSS]
    assert (await read_marks(world.pool), int(await world.runtime.redis.get(key))) == (before, 1000)


async def test_a_loss_that_was_noticed_is_in_the_metrics_and_is_found_with_no_redis(world, tmp_path):
    assert await gauge(world, "creditd_lost_writes") == 0
    await lose_writes(world)
    await world.runtime.keep_mark()
    assert await gauge(world, "creditd_lost_writes") == 1
    assert await faults(world, redis_url=f"unix://{tmp_path}/none.sock") == [LOSS]


@pytest.mark.catalog("[top_up]")
async def test_a_refused_top_up_is_reported_with_its_reason_until_it_is_paid(world):
    await world.give(100)
    await (ann := Topper(world)).agree()
    reason = await refuse_top_up(ann)
    [finding] = await faults(world)
    assert (finding.level, reason in finding.message) == ("fail", True)
    assert await gauge(world, "creditd_refused_top_ups") == 1
    await ann.work(after_s=3600)
    assert (await faults(world), await gauge(world, "creditd_refused_top_ups")) == ([], 0)


async def test_a_step_at_stripe_is_reported_once_it_is_overdue_and_until_it_is_done(world):
    await world.subscribed()
    world.stripe.fail_next(999, 400, "/v1/subscriptions")
    await world.as_admin("POST", "/api/v1/admin/accounts/close", {"user_id": "u1"})
    assert (await faults(world), await gauge(world, "creditd_overdue_stripe_tasks")) == ([], 0)

    # The doctor goes by Postgres's clock.
    error = await world.pool.fetchval(
        "UPDATE stripe_tasks SET created_at = now() - $1::interval RETURNING error", OVERDUE
    )
    [finding] = await faults(world)
    assert finding.message.endswith(f"overdue: 1. The oldest that failed is the closing step of user:u1. {error}")
    assert await gauge(world, "creditd_overdue_stripe_tasks") == 1

    world.stripe.failures.clear()
    world.clock.advance(60)
    await retry_stripe_tasks(world.runtime)
    assert (await faults(world), await gauge(world, "creditd_overdue_stripe_tasks")) == ([], 0)
