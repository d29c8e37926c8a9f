"""Today's code takes over the database and the queue that a release wrote in story.py."""

import asyncio
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
import pytest_asyncio
from redis.asyncio import Redis

from shared.admin.audit import audit
from shared.events import pipeline
from shared.inbox.queue import Queue
from tests.releases import story
from tests.releases.stage import (
    App,
    HeldClock,
    as_known_to,
    block_catch_up,
    open_stage,
    require_no_errors,
    start,
    succeed,
)
from tests.releases.story import ORG, STANDINGS
from tests.support.billing import DAY, HOUR, catalog_with
from tests.support.cluster import creditd
from tests.support.world import copy_of, eventually, open_world


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def left(stores, release, tmp_path_factory):
    """What the release left behind, with its database migrated by today's command. No test changes it."""
    folder = tmp_path_factory.mktemp("story")
    async with open_stage(stores, release) as stage:
        with release.cluster(stage.env, folder) as cluster, release.pipeline() as released_pipeline:
            api, receiver = await start(cluster, "api", "receiver")
            app = App(stage.http, api.url, stage.admin_key)
            ids = await story.write(stage, app, receiver, released_pipeline)
            answers = [(path, query, await app.get(path, **query)) for path, query in story.readings()]
            assert await standings(app) == STANDINGS
            require_no_errors(cluster)
        await succeed(creditd, "migrate", env=stage.env)
        stage.reach_the_present()
        stage.stripe.save(folder / "sandbox.json")
        async with Redis.from_url(stage.env["REDIS_URL"]) as redis:
            dumps = {key: await redis.dump(key) for key in await redis.keys()}
        yield SimpleNamespace(
            stage=stage, ids=ids, answers=answers, answered=app.answered, redis=dumps, sandbox=folder / "sandbox.json"
        )


@asynccontextmanager
async def copy_of_database(stores, url):
    name = url.rpartition("/")[2].partition("?")[0]
    # A template must have no connections, and a pooler keeps its own open.
    await stores.execute(f"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '{name}'")
    await stores.execute(f"CREATE DATABASE {name}_copy TEMPLATE {name}")
    copy_url = url.replace(f"/{name}", f"/{name}_copy")
    try:
        yield copy_url
    finally:
        await stores.drop_database(copy_url)


@pytest.fixture
async def world(stores, left):
    """Today's code at the moment of the upgrade, on its own copy of the database, Redis and Stripe."""
    env, clock = left.stage.env, HeldClock(left.stage.stripe.clock.origin_s)
    async with (
        copy_of_database(stores, env["DATABASE_URL"]) as url,
        open_world(stores, clock, DATABASE_URL=url, CREDITD_CATALOG=env["CREDITD_CATALOG"]) as opened,
    ):
        opened.stripe.load(left.sandbox)
        opened.take_events()
        block_catch_up(opened.stripe)
        for key, dump in left.redis.items():
            await opened.runtime.redis.restore(key, 0, dump, replace=True)
        yield opened


@pytest.fixture
def app(world, left):
    return App(world.http, world.url, left.stage.admin_key)


@pytest.fixture
def ids(left):
    return left.ids


async def standings(app):
    return dict(zip(STANDINGS, await asyncio.gather(*map(app.standing, STANDINGS)), strict=True))


async def test_the_api_answers_as_the_release_did(app, left):
    assert await standings(app) == STANDINGS
    for path, query, answer in left.answers:
        assert as_known_to(answer, await app.get(path, **query)) == answer, (path, query)


async def test_history_is_whole(app):
    assert await app.entries("buyer") == [("purchase", "100"), ("purchase", "3000"), ("consumption", "-25.5")]
    assert await app.entries("refunded") == [
        ("purchase", "100"),
        ("refund", "-25"),
        ("refund", "-50"),
        ("refund", "50"),
    ]
    assert await app.entries("saver") == [("subscription", "700"), ("subscription", "900"), ("subscription", "2500")]
    assert await app.entries("debtor") == [
        ("purchase", "100"),
        ("consumption", "-30"),
        ("refund", "-70"),
        ("refund_deficit", "0"),
    ]


async def test_queued_jobs_are_applied_once_and_the_audit_is_clean_before_and_after(world, app, ids):
    queue = Queue(world.runtime.redis)

    async def drained():
        return (await queue.backlog()).events == 0

    assert (await audit(world.pool)).differences == []
    assert (await queue.backlog()).events > len(ids.queued)
    await world.start_worker()
    await eventually(drained)
    await world.sweep()
    assert await standings(app) == STANDINGS | {"queued": ("130", "0", "0"), "newcomer": ("1000", "0", "0")}
    assert sorted(await app.entries("queued")) == [("purchase", "100"), ("purchase", "40"), ("refund", "-10")]
    assert await app.entries("newcomer") == [("subscription", "1000")]
    assert (await audit(world.pool)).differences == []


async def test_old_idempotency_keys_give_their_first_answers(app, left):
    for request, answer in left.answered:
        if answer.get("id") == left.ids.captured_hold:  # a hold is shown as it now is
            answer = answer | {"status": "captured"}
            if "entry_id" in answer:
                answer["entry_id"] = left.ids.capture["id"]
        assert as_known_to(answer, await app.call(**request)) == answer, request
    assert await standings(app) == STANDINGS


async def test_an_old_idempotency_key_refuses_another_body(app):
    refused = await app.request(
        "POST", "/api/v1/credits/spend", {"user_id": "buyer", "amount": "1"}, "the-buyers-spend"
    )
    assert refused.status_code == 409
    assert "idempotency_key_reused" in refused.text


async def test_old_holds_are_captured_and_released(app, ids):
    assert as_known_to(ids.capture, await app.capture(ids.captured_hold, 15)) == ids.capture
    assert (await app.capture(ids.hold_of_30, 12))["amount"] == "-12"
    assert await app.standing("holder") == ("73", "25", "0")
    assert (await app.release(ids.hold_of_25))["status"] == "released"
    assert await app.standing("holder") == ("73", "0", "0")


async def test_old_spends_are_in_the_usage_report_and_can_be_undone(app, ids, release):
    assert (await app.get("/api/v1/credits/usage", user_id="holder"))["total"] == "15"
    for user, spend, amount in (("monthly", ids.plan_spend, 150), ("debtor", ids.debtors_spend, 30)):
        await app.post(f"/api/v1/credits/spends/{spend['id']}/undo", {"user_id": user, "amount": amount})
    grants = (await app.get("/api/v1/credits/grants", user_id="monthly"))["grants"]
    # 0.1.0 did not record which grants a spend drew on, so its spends come back as credits that never expire.
    expected = [("600", False), ("150", True)] if release.version == "0.1.0" else [("750", False)]
    assert [(grant["remaining"], grant["expires_at"] is None) for grant in grants] == expected
    assert await app.standing("debtor") == ("0", "0", "0")
    [row] = (await app.get("/api/v1/credits/usage", user_id="monthly", group_by="feature"))["rows"]
    assert row == {"key": None, "amount": "250", "count": 1}


async def test_old_holds_and_bonuses_expire_on_time(world, app):
    await world.advance(2 * HOUR)
    assert await app.standing("holder") == ("85", "0", "0")
    assert await app.balance("gifted") == "55"
    await world.advance(2 * DAY)
    assert (await app.entries("gifted"))[-1] == ("expiration", "-35")
    assert await app.balance("gifted") == "20"


async def test_the_next_purchase_pays_an_old_deficit(world, app):
    world.stripe.buy(100, account="user:debtor")
    await world.deliver()
    assert await app.standing("debtor") == ("70", "0", "0")
    assert (await app.entries("debtor"))[-2:] == [("purchase", "100"), ("deficit_paydown", "-30")]


async def test_each_plans_next_month_comes_once(world, app, ids):
    world.stripe.advance(world.stripe.period_left_s(ids.monthly))
    assert (await audit(world.pool)).differences == []  # a month that is due is not yet a month that is missing
    await world.deliver()
    await world.advance(2 * DAY)
    assert await app.entries("yearly") == [("subscription", "700")] * 3
    balances = {account: await app.balance(account) for account in ("monthly", "saver", "upgrader", ORG)}
    assert balances == {"monthly": "1000", "saver": "6600", "upgrader": "3000", ORG: "3000"}


async def test_a_yearly_plan_runs_to_its_twelfth_month(world, app, ids):
    world.clock.advance(world.stripe.period_left_s(ids.yearly) - DAY)
    await world.sweep()
    assert await app.balance("yearly") == "8400"


async def test_an_old_trial_turns_into_a_paid_month_and_is_not_given_again(world, app, ids):
    world.stripe.subscribe("price_pro_month", "user:trialist", trial_period_days=30)
    await world.deliver()
    assert await app.balance("trialist") == "100"
    await world.renew(ids.trial)
    assert await app.balance("trialist") == "3000"


async def test_refunds_of_old_invoices_take_what_those_gave(world, app, ids):
    stripe = world.stripe
    stripe.refund(stripe.latest_payment(ids.saver), 1300)  # half of a month of 2,500
    stripe.refund(stripe.latest_payment(ids.upgrader))  # the proration alone
    stripe.refund(stripe.latest_payment(ids.monthly))  # 400 of its 1,000 are spent
    stripe.refund(stripe.latest_payment(ids.yearly), 8250)  # ten months that have not begun, and one that has
    await world.deliver()
    assert await standings(app) == STANDINGS | {
        "saver": ("2850", "0", "0"),
        "upgrader": ("1000", "0", "0"),
        "monthly": ("0", "0", "400"),
        "yearly": ("700", "0", "0"),
    }


async def test_old_reversals_are_added_to_and_undone(world, app, ids):
    world.stripe.refund(ids.refunded_payment, 1000)
    await world.deliver()
    assert await app.balance("refunded") == "65"
    world.stripe.fail_refund(ids.refund)
    world.stripe.update_dispute(ids.dispute, "won")
    await world.deliver()
    assert (await app.balance("refunded"), await app.balance("disputed")) == ("90", "100")


async def test_old_events_under_new_ids_post_nothing(world, app, ids):
    before = {account: await app.entries(account) for account in STANDINGS}
    await world.deliver([copy_of(event) for event in ids.delivered])
    assert {account: await app.entries(account) for account in STANDINGS} == before


async def test_a_waiting_event_wakes_when_its_customer_is_linked(app, ids):
    assert "invoice.paid" in {event["type"] for event in await app.events("waiting")}
    await app.call("PUT", f"/api/v1/admin/customers/{ids.unlinked_customer}", {"user_id": "unlinked"})
    assert await app.entries("unlinked") == [("subscription", "1000")]


async def test_a_dead_event_is_replayed_once_the_catalog_has_its_price(world, app):
    monthly = {"price": 5000, "stripe_price": "price_unlisted"}
    mended = await world.another_runtime(catalog=catalog_with("rare", name="Rare", monthly_credits=50, monthly=monthly))
    for event in reversed(await app.events("dead")):
        assert (await pipeline.replay(mended, event["id"])).status == "applied"
    assert await app.entries("unlisted") == [("subscription", "50")]


async def test_a_checkout_that_was_open_can_be_paid(world, app, ids):
    world.stripe.pay(ids.open_checkout)
    await world.deliver()
    assert (await app.get(f"/api/payments/session/{ids.open_checkout}"))["status"] == "completed"
    assert await app.entries("shopper") == [("purchase", "100")]


async def test_keys_and_members_keep_their_rights(world, ids):
    user, service, revoked = (
        App(world.http, world.url, key["key"]) for key in (ids.user_key, ids.service_key, ids.revoked_key)
    )
    assert await user.balance("buyer") == "3074.5"
    assert (await user.request("GET", "/api/v1/credits/balance", user_id="saver")).status_code == 403
    assert (await service.spend(ORG, 900))["balance_after"] == "2000"
    assert (await revoked.request("GET", "/api/v1/credits/balance", user_id="buyer")).status_code == 401

    for name, statuses in {"treasurer": (200, 200), "member": (200, 403), "buyer": (403, 403)}.items():
        balance = await world.get("/api/v1/credits/balance", name, org_id=ORG)
        portal = await world.post("/api/v1/subscriptions/portal", {"orgId": ORG}, name)
        assert (balance.status_code, portal.status_code) == statuses, name
