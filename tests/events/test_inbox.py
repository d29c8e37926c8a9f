import json
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from services.sandbox import encode
from shared.events import pipeline
from shared.gateway.reading import read_envelope
from shared.inbox import store as inbox
from shared.inbox.delivery import Delivery
from shared.inbox.outcome import MAX_FAILURES
from tests.support.world import copy_of, eventually, only
from workers.jobs import prune_events


def purchase(world, **options):
    world.stripe.buy(**options)
    [event] = only(world.take_events(), "checkout.session.completed")
    return event


async def age_events(world, **age):
    await world.pool.execute("UPDATE events SET received_at = $1", datetime.now(UTC) - timedelta(**age))


def samples():
    if not (folder := os.environ.get("STRIPE_EVENT_SAMPLES")):
        pytest.skip("STRIPE_EVENT_SAMPLES names no folder of Stripe events")
    bodies = [path.read_bytes() for path in sorted(Path(folder).glob("*.json"))]
    assert bodies
    return bodies


async def test_every_public_sample_is_accepted_and_none_ends_dead(world):
    bodies = samples()
    await world.start_worker()
    assert {(await world.post_webhook(body)).status_code for body in bodies} == {200}
    await eventually(lambda: world.pool.fetchval("SELECT count(*) = $1 FROM events", len(bodies)))
    await age_events(world, hours=73)
    await world.retry_now()
    await eventually(lambda: world.pool.fetchval("SELECT bool_and(status = 'ignored') FROM events"))


async def test_public_samples_that_are_made_ours_are_understood(world):
    """Real payloads, with our metadata put in and their prices swapped for the catalog's."""

    def adopt(value):
        if isinstance(value, dict):
            ours = {"metadata": {"creditd_account": "user:u1", "creditd_credits": "5"}} if "metadata" in value else {}
            return {key: adopt(item) for key, item in value.items()} | ours
        if isinstance(value, list):
            return [adopt(item) for item in value]
        return "price_basic_month" if str(value).startswith(("price_", "plan_")) else value

    for body in samples():
        event = adopt(json.loads(body)) | {"livemode": False}
        found = event["data"]["object"]
        is_subscription = event["type"].removeprefix("customer.subscription.") in ("created", "updated", "deleted")
        is_renewal = event["type"] == "invoice.paid" and found.get("subscription")
        is_purchase = event["type"] == "checkout.session.completed" and found["mode"] == "payment"
        if is_subscription or is_renewal or is_purchase:
            await world.forget()
            await world.process([event])
            assert (await world.event(event)).status == "applied", event["id"]
            if is_purchase and found["payment_status"] == "paid":
                assert await world.balance() == "5"


async def test_an_undecodable_event_is_dead_and_the_rest_of_its_batch_applies(world):
    good, bad_total, bad_credits, bad_account, half_marked, last = (purchase(world) for _ in range(6))
    bad_total["data"]["object"]["amount_total"] = "a lot"
    bad_credits["data"]["object"]["metadata"]["creditd_credits"] = "1e9"
    bad_account["data"]["object"]["metadata"]["creditd_account"] = "user:\x00"
    del half_marked["data"]["object"]["metadata"]["creditd_account"]
    await world.process([good, bad_total, bad_credits, bad_account, half_marked, last])
    assert await world.balance() == "200"
    causes = {
        "amount_total": bad_total,
        "creditd_credits": bad_credits,
        "user:<id>": bad_account,
        "needs both": half_marked,
    }
    for cause, event in causes.items():
        shown = (await world.as_admin("GET", f"/api/v1/admin/events/{event['id']}")).json()
        assert (shown["status"], shown["attempts"], cause in shown["reason"]) == ("dead", 1, True)


async def test_an_event_that_postgres_refuses_is_isolated_retried_and_at_last_dead(world):
    await world.pool.execute("ALTER TABLE payments ADD CONSTRAINT unlucky CHECK (credits <> 13000000)")
    events = [purchase(world, credits=n) for n in range(10, 17)]
    await world.process(events)
    assert await world.balance() == str(10 + 11 + 12 + 14 + 15 + 16)
    waits = []
    for _ in range(MAX_FAILURES - 1):
        found = await world.event(events[3])
        waits.append((found.retry_at - found.processed_at).total_seconds())
        await world.retry_now()
    found = await world.event(events[3])
    assert (waits, found.status, "unlucky" in found.reason) == ([5, 10, 20, 40, 80, 160, 320], "dead", True)
    await world.pool.execute("ALTER TABLE payments DROP CONSTRAINT unlucky")
    assert (await pipeline.replay(world.runtime, found.id)).status == "applied"
    assert await world.balance() == "91"


@pytest.mark.parametrize("name", ["🙂", "a\x00b", "\ud83d", "\udc00 \\ud800"], ids=ascii)
async def test_no_customer_name_stops_a_purchase(world, name):
    event = purchase(world)
    event["data"]["object"]["customer_details"]["name"] = event["data"]["object"]["metadata"]["note"] = name
    assert (await world.post_webhook(event)).status_code == 200
    await pipeline.process(world.runtime, [Delivery.of(*read_envelope(encode(event)), encode(event))])
    assert await world.balance() == "100"
    assert (await inbox.find_delivery(world.pool, event["id"])).body == encode(event)


@pytest.mark.settings(CREDITD_INSTANCE="eu")
async def test_what_is_not_ours_is_ignored_with_the_reason(world):
    marks = {"creditd_account": "user:u1", "creditd_credits": "5"}
    world.stripe.subscribe("price_unlisted", account=None)
    [foreign_invoice] = only(world.take_events(), "invoice.paid")
    ignored = {
        "another instance": purchase(world, metadata=marks | {"creditd_instance": "us"}),
        "metadata.creditd_account": purchase(world, metadata={}),
        "live mode": copy_of(purchase(world), livemode=True),
        "Connect": copy_of(purchase(world), account="acct_1"),
        "type of event": copy_of(purchase(world), type="payout.paid"),
        "nor a price in the catalog": foreign_invoice,
    }
    await world.process(ignored.values())
    for cause, event in ignored.items():
        found = await world.event(event)
        assert (found.status, cause in found.reason) == ("ignored", True), cause
    assert await world.balance() == "0"
    world.stripe.pay(session := await world.checkout())
    await world.deliver()
    assert (world.stripe.retrieve(session)["metadata"]["creditd_instance"], await world.balance()) == ("eu", "100")


async def test_after_72_hours_of_waiting_ours_are_dead_and_others_ignored_yet_neither_is_lost(world):
    customer = world.stripe.create_customer({})
    world.stripe.subscribe(account=None, customer=customer)
    world.stripe.refund(world.stripe.buy(), 5000)
    events = world.take_events()
    [invoice], [refund] = only(events, "invoice.paid"), only(events, "refund.created")
    await world.deliver([invoice, refund])
    for hours, statuses in ((71, ["waiting", "waiting"]), (73, ["dead", "ignored"])):
        await age_events(world, hours=hours)
        await world.retry_now()
        assert [(await world.event(event)).status for event in (invoice, refund)] == statuses
    await world.deliver(only(events, "checkout.session.completed"))
    await world.as_admin("PUT", f"/api/v1/admin/customers/{customer}", {"user_id": "u1"})
    assert await world.balance() == "1050"


async def test_old_bodies_are_pruned_but_ids_and_dead_events_stay(world):
    applied, dead = purchase(world), purchase(world, credits="?")
    await world.process([applied, dead])
    for days, kept in ((89, [True, True]), (91, [False, True])):
        await age_events(world, days=days)
        await prune_events(world.runtime)
        assert [await inbox.find_delivery(world.pool, event["id"]) is not None for event in (applied, dead)] == kept
    await world.process([applied])
    assert ((await world.event(applied)).attempts, await world.balance()) == (1, "100")


async def test_the_inbox_is_listed_in_pages(world):
    events = [purchase(world) for _ in range(3)]
    await world.deliver(events)
    first = (await world.as_admin("GET", "/api/v1/admin/events?limit=2")).json()
    rest = (await world.as_admin("GET", f"/api/v1/admin/events?before={first['events'][-1]['id']}")).json()
    assert [event["id"] for event in first["events"] + rest["events"]] == [event["id"] for event in reversed(events)]
    assert (first["has_more"], rest["has_more"]) == (True, False)
    assert (await world.as_admin("GET", "/api/v1/admin/events/evt_none")).status_code == 404


async def test_time_spent_waiting_uses_up_no_retries(world):
    customer = world.stripe.create_customer({})
    world.stripe.subscribe(account=None, customer=customer)
    [invoice] = only(world.take_events(), "invoice.paid")
    await world.deliver([invoice])
    for _ in range(MAX_FAILURES):
        await world.retry_now()
    await world.pool.execute("ALTER TABLE entries ADD CONSTRAINT unlucky CHECK (false)")
    await world.as_admin("PUT", f"/api/v1/admin/customers/{customer}", {"user_id": "u1"})
    found = await world.event(invoice)
    assert (found.status, found.failures) == ("waiting", 1)
