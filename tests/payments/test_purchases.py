import asyncio
import itertools

import pytest

from shared.payments import store
from shared.redis.live import CHANNEL, Watch
from tests.support.world import copy_of, eventually, only

COMPLETED = "checkout.session.completed"


async def status(world, session):
    return (await world.get(f"/api/payments/session/{session}")).json()["status"]


async def test_a_purchase_goes_from_checkout_to_balance_history_and_status(live_world, logs):
    world = live_world
    world.stripe.fail_next(9, 400, "/v1/events")  # so that no catch-up gets there first
    await world.start_worker()
    order = {"items": [{"packId": "micro", "quantity": 2}, {"packId": "large", "quantity": 1}], "orgId": None}
    opened = (await world.post("/api/payments/checkout", order)).json()
    assert (opened["itemCount"], opened["paymentId"]) == (3, 1)
    waiting = asyncio.create_task(world.get(f"/api/payments/session/{opened['sessionId']}", wait=30))

    paid = await world.http.post(opened["url"])
    assert paid.headers["location"] == f"https://app.example/paid?session={opened['sessionId']}"
    [event] = only(world.take_events(), COMPLETED)
    assert (await world.post_webhook(event)).status_code == 200

    record = (await waiting).json()
    assert (record["status"], record["credits"], record["amount"], record["currency"]) == (
        "completed",
        3200,
        13000,
        "usd",
    )
    assert [(item["packId"], item["quantity"]) for item in record["items"]] == [("micro", 2), ("large", 1)]
    assert (await world.get("/api/v1/credits/balance")).json() == {
        "user_id": "u1",
        "credit_balance": "3200",
        "total_credits_purchased": "3200",
        "credit_held": "0",
        "credit_available": "3200",
        "credit_deficit": "0",
    }
    [entry] = (await world.get("/api/v1/credits/history")).json()["transactions"]
    assert (entry["type"], entry["balance_before"], entry["amount"], entry["balance_after"]) == (
        "purchase",
        "0",
        "3200",
        "3200",
    )
    assert (entry["reference_type"], entry["reference_id"]) == ("stripe_checkout_session", opened["sessionId"])
    assert (await world.get("/api/payments/history")).json()["payments"] == [record]
    trail = [line["event"] for line in logs if event["id"] in str(line)]
    assert trail == ["events queued", "event recorded", "entry posted"]


async def test_fifty_deliveries_racing_verify_and_reconcile_make_one_entry(world):
    for _ in range(3):
        await world.start_worker()
    session = await world.checkout()
    world.stripe.pay(session)
    [event] = only(world.take_events(), COMPLETED)
    copies = [event] * 25 + [copy_of(event) for _ in range(25)]
    answers = await asyncio.gather(
        *(world.post_webhook(copy) for copy in copies),
        *(world.process([copy_of(event)]) for _ in range(5)),
        *(world.get(f"/api/v1/credits/verify-session/{session}") for _ in range(5)),
        *(world.post("/api/v1/credits/reconcile", {"session_id": session}) for _ in range(5)),
    )
    assert [answer.status_code for answer in answers if answer] == [200] * 55 + [204] * 5
    await eventually(lambda: world.pool.fetchval("SELECT count(*) = 31 FROM events WHERE status = 'applied'"))
    assert await world.entries() == [("purchase", "100")]


@pytest.mark.parametrize("succeeds", [True, False])
@pytest.mark.parametrize("in_order", [True, False])
async def test_a_delayed_payment_grants_only_once_it_succeeds(world, succeeds, in_order):
    session = await world.checkout()
    world.stripe.pay(session, delayed=True)
    unpaid = world.take_events()
    if in_order:
        await world.deliver(unpaid)
        assert (await status(world, session), await world.balance()) == ("pending", "0")
    world.stripe.settle_delayed(session, succeeds)
    await world.deliver()
    await world.deliver(map(copy_of, unpaid))
    assert (await status(world, session), await world.balance()) == (
        ("completed", "100") if succeeds else ("failed", "0")
    )


async def test_an_expired_checkout_has_failed(world):
    session = await world.checkout()
    await world.advance(25 * 3600)
    assert (await status(world, session), await world.balance()) == ("failed", "0")


async def test_a_fully_discounted_checkout_grants_its_credits(world, shape):
    session = await world.checkout()
    world.stripe.pay(session, discount_percent=100)
    await world.deliver()
    record = (await world.get(f"/api/payments/session/{session}")).json()
    assert (record["status"], record["amount"], await world.balance()) == ("completed", 0, "100")


async def test_no_payment_required_grants_nothing_while_money_is_due(world):
    world.stripe.buy()
    [event] = only(world.take_events(), COMPLETED)
    event["data"]["object"]["payment_status"] = "no_payment_required"
    await world.deliver([event])
    assert await world.balance() == "0"


async def test_verify_grants_when_the_webhook_never_comes_and_a_late_one_adds_nothing(world):
    session = await world.checkout()
    assert (await world.get(f"/api/v1/credits/verify-session/{session}")).json()["code"] == "session_not_paid"
    world.stripe.pay(session)
    verified = await world.get(f"/api/v1/credits/verify-session/{session}")
    assert verified.json() == {"success": True, "credits": 100, "sessionId": session}
    assert await world.balance() == "100"
    calls = len(world.stripe.requests)
    await world.deliver()
    assert (await world.post("/api/v1/credits/reconcile", {"session_id": session})).status_code == 204
    assert (await world.entries(), len(world.stripe.requests)) == ([("purchase", "100")], calls)


async def test_verify_names_what_is_wrong_with_a_session(world):
    sessions = {
        "cs_unknown": 404,
        world.stripe.open_purchase(metadata={}): 400,
        world.stripe.open_purchase(credits="many"): 400,
        world.stripe.open_purchase(account="user:u2"): 403,
    }
    for session, expected in sessions.items():
        assert (await world.get(f"/api/v1/credits/verify-session/{session}")).status_code == expected


async def test_nobody_reads_or_settles_the_payment_of_another(world):
    session = await world.checkout()
    world.stripe.pay(session)
    answers = [
        await world.get(f"/api/payments/session/{session}", "u2"),
        await world.get(f"/api/payments/session/{session}", "u2", user_id="u1"),
        await world.get(f"/api/v1/credits/verify-session/{session}", "u2"),
        await world.post("/api/v1/credits/reconcile", {"session_id": session}, "u2"),
    ]
    assert [answer.status_code for answer in answers] == [403] * 4
    assert (await world.balance(), await world.balance("user:u2")) == ("0", "0")
    assert (await world.get("/api/payments/history", "u2")).json()["total"] == 0


async def test_a_purchase_that_also_has_an_invoice_is_granted_once_and_can_be_refunded(world, shape):
    payment = world.stripe.buy(invoice_creation={"enabled": True})
    world.stripe.refund(payment, 2500)
    events = only(world.take_events(), COMPLETED, "invoice.paid", "invoice_payment.paid", "charge.refunded")
    for order in itertools.permutations(events):
        await world.forget()
        await world.deliver(order)
        assert (await world.entries(), await world.unsettled()) == ([("purchase", "100"), ("refund", "-25")], [])


async def test_a_checkout_keeps_the_credits_it_was_quoted(world):
    session = await world.checkout()
    world.runtime.catalog.packs.clear()
    world.stripe.pay(session)
    await world.deliver()
    assert await world.balance() == "100"


async def test_a_long_poll_gives_up_after_its_wait_and_never_calls_stripe(world):
    session = await world.checkout()
    calls = len(world.stripe.requests)
    assert (await world.get(f"/api/payments/session/{session}", wait=0.2)).json()["status"] == "pending"
    assert (await world.get("/api/payments/session/cs_unknown", wait=30)).status_code == 404
    assert len(world.stripe.requests) == calls


async def test_a_long_poll_is_woken_by_news_and_reads_nothing_meanwhile(world, monkeypatch):
    monkeypatch.setattr("shared.flows.payments.waiting._RECHECK_S", 3600)
    monkeypatch.setattr("services.api.routes.payments.MAX_WAIT_S", 3600)
    session, reads, waiting = await world.checkout(), [], []
    load, wait = store.load_payments, Watch.wait
    monkeypatch.setattr(store, "load_payments", lambda *arguments: reads.append(1) or load(*arguments))
    monkeypatch.setattr(Watch, "wait", lambda watch, timeout_s: waiting.append(watch) or wait(watch, timeout_s))
    await eventually(lambda: world.runtime.redis.publish(CHANNEL, b"[]"))  # the API has subscribed
    polls = [asyncio.create_task(world.get(f"/api/payments/session/{session}", wait=3600)) for _ in range(30)]
    await eventually(lambda: len(set(waiting)) == 30)
    reads_before = len(reads)
    for _ in range(5):  # changes that are no concern of theirs
        await world.give(1)
    assert 0 < reads_before == len(reads)
    assert not any(poll.done() for poll in polls)
    world.stripe.pay(session)
    await world.deliver(runtime=await world.another_runtime())
    assert {answer.json()["status"] for answer in await asyncio.gather(*polls)} == {"completed"}
