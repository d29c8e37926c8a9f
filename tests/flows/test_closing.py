import pytest

from shared.flows.closing import count_late_payments
from shared.flows.payments import checkout
from shared.flows.tasks import retry_stripe_tasks
from shared.identity.keys import create_key
from shared.inbox.delivery import Delivery
from shared.ledger import unit_of_work
from shared.recovery.tasks import pending_for
from tests.api.test_websocket import close_reason, open_socket, receive
from tests.console.test_console import sign_in
from tests.support.billing import DAY, HOUR, bearer
from tests.support.world import copy_of


async def close(world, verb="close", **account):
    return await world.as_admin("POST", f"/api/v1/admin/accounts/{verb}", account or {"user_id": "u1"})


async def bodies(world):
    return {row[0] for row in await world.pool.fetch("SELECT account FROM events WHERE body IS NOT NULL")} - {None}


async def test_closing_ends_everything_but_the_ledger_and_touches_nobody_else(world):
    subscription = await world.subscribed()
    neighbours = await world.subscribed(account="user:u2")
    world.stripe.buy(100)
    await world.deliver()
    session, hold = await world.checkout(), await world.hold(30)
    await world.as_admin("PUT", "/api/v1/admin/orgs/7/members/u1", {})
    _, key = await create_key(world.pool, "cdk_", "user", "u1")

    async with open_socket(world.url, key) as socket:
        await receive(socket)
        answer = (await close(world)).json()
        assert (await close_reason(socket))[0] == 1008
    assert answer == {
        "account": "user:u1",
        "closed_at": "2037-01-31T12:00:00Z",
        "credit_balance": "0",
        "credit_deficit": "0",
        "pending_sessions": [],
    }
    statuses = [world.stripe.state.records[each].status for each in (subscription, session, neighbours)]
    assert statuses == ["canceled", "expired", "active"]
    assert (await world.http.get("/api/v1/credits/balance", headers=bearer(key))).status_code == 401
    assert (await world.get("/api/v1/credits/balance", orgId=7)).status_code == 403
    assert (await world.as_service(f"/holds/{hold}/capture", {})).json()["code"] == "hold_released"
    assert (await world.subscription())["subscription"]["status"] == "canceled"

    await world.advance(40 * DAY)  # with the events that the closing itself caused
    assert (await close(world)).json() == answer
    assert await bodies(world) == {"user:u2"}
    assert await world.entries() == [
        ("subscription", "1000"),
        ("purchase", "100"),
        ("expiration", "-1000"),
        ("expiration", "-100"),
    ]
    assert (await world.unsettled(), await count_late_payments(world.pool)) == ([], 0)


async def test_no_event_about_its_customer_keeps_a_body_whatever_its_type(world):
    session = (await world.post("/api/v1/subscriptions/checkout", {"plan": "basic"})).json()["sessionId"]
    world.stripe.pay(session)
    customer = world.stripe.state.records[session].customer
    world.stripe.invoice_customer(customer, 500)
    await world.deliver()
    unused = copy_of(world.stripe.events[-1], type="customer.updated")
    unused["data"] = {"object": {"id": customer, "object": "customer", "email": "leaver@example.com"}}
    await world.deliver([unused])

    async def kept():
        rows = await world.pool.fetch("SELECT id, type, received_at, body FROM events WHERE body IS NOT NULL")
        return {row["type"] for row in rows if customer.encode() in Delivery(*row).body}

    assert await kept() > {"customer.updated", "invoice.paid"}
    await close(world)
    await world.deliver([*world.take_events(), copy_of(unused)])
    assert await kept() == set()


async def test_closing_an_organisation_ends_its_members_memberships_and_leaves_their_accounts(world):
    await world.give(5)
    await world.give(9, org_id=7)
    await world.as_admin("PUT", "/api/v1/admin/orgs/7/members/u1", {})
    assert (await close(world, org_id=7)).json()["credit_balance"] == "0"
    assert ((await world.get("/api/v1/credits/balance", orgId=7)).status_code, await world.balance()) == (403, "5")


@pytest.mark.parametrize("price", ["price_basic_year", "price_saver_year"])
async def test_the_rest_of_a_paid_year_expires_as_it_comes_and_refunding_it_costs_nothing(world, price):
    subscription = await world.subscribed(price)
    await close(world)
    await world.advance(70 * DAY)
    assert (await world.balance(), await count_late_payments(world.pool)) == ("0", 0)
    world.stripe.refund(world.stripe.latest_payment(subscription))
    await world.deliver()
    assert await world.standing() == ("0", "0")


async def test_a_payment_that_arrives_afterwards_is_kept_and_shown_until_it_is_refunded(world):
    await world.give(5)
    session = await world.checkout()
    payment = world.stripe.pay(session, delayed=True)
    assert (await close(world)).json()["pending_sessions"] == [session]
    world.stripe.settle_delayed(session, succeeded=True)
    await world.deliver()
    assert (await close(world)).json()["credit_balance"] == "100"
    await sign_in(world)
    assert session in (await world.http.get("/console")).text.partition("Paid after the account was closed")[2]
    assert "This account was closed" in (await world.http.get("/console/account?id=user:u1")).text

    for cents, shown in ((500, 1), (1000, 0)):
        world.stripe.refund(payment, cents)
        await world.deliver()
        assert await count_late_payments(world.pool) == shown


async def test_a_subscription_of_which_no_event_has_come_is_cancelled_too(world):
    session = (await world.post("/api/v1/subscriptions/checkout", {"plan": "basic"})).json()["sessionId"]
    subscription = world.stripe.pay(session)
    await close(world)
    await world.deliver()
    assert world.stripe.state.records[subscription].status == "canceled"
    assert (await world.balance(), await count_late_payments(world.pool)) == ("1000", 1)


async def test_a_closing_that_stripe_cuts_short_is_finished_by_asking_again(world):
    running, ended = await world.subscribed(), await world.subscribed("price_saver_month")
    world.stripe.cancel(ended, at_period_end=False)  # of which we have not heard
    world.stripe.fail_next(100, 503, "/v1/subscriptions")
    assert ((await close(world)).status_code, await world.balance(), await bodies(world)) == (502, "0", set())
    world.stripe.failures.clear()
    assert (await close(world)).status_code == 200
    assert world.stripe.state.records[running].status == "canceled"


async def let_a_worker_try(world):
    """Returns what is still pending."""
    world.stripe.advance(HOUR)
    await retry_stripe_tasks(world.runtime)
    return await pending_for(world.pool, "user:u1")


async def test_a_closing_that_stripe_cuts_short_says_so_and_is_finished_by_a_worker(world):
    subscription = await world.subscribed()
    world.stripe.fail_next(100, 500, "/v1/subscriptions")
    answer = await close(world)
    assert (answer.status_code, answer.json()["code"]) == (502, "stripe_failed")
    assert "closed here, but not yet at Stripe" in answer.json()["detail"]
    assert (await let_a_worker_try(world), world.stripe.retrieve(subscription)["status"]) == (["closing"], "active")
    world.stripe.failures.clear()
    assert (await let_a_worker_try(world), world.stripe.retrieve(subscription)["status"]) == ([], "canceled")


async def test_reopening_drops_a_cancellation_that_is_pending(world):
    subscription = await world.subscribed()
    world.stripe.fail_next(100, 500, "/v1/subscriptions")
    await close(world)
    world.stripe.failures.clear()
    assert "pending" not in (await close(world, "reopen")).json()
    assert (await let_a_worker_try(world), world.stripe.retrieve(subscription)["status"]) == ([], "active")


async def overdue(world, **whose):
    """The open invoice of a renewal that has failed."""
    subscription = await world.subscribed(**whose)
    world.stripe.fail_renewals(subscription, True)
    await world.renew(subscription)
    return world.stripe.state.records[world.stripe.retrieve(subscription)["latest_invoice"]]


async def test_the_invoice_of_a_failed_renewal_is_voided_and_nobody_elses(world):
    neighbours, invoice = await overdue(world, account="user:u2"), await overdue(world)
    assert invoice.status == "open"
    assert "pending" not in (await close(world)).raise_for_status().json()
    await world.deliver()
    assert (invoice.status, neighbours.status, await world.unsettled()) == ("void", "open", [])


async def test_an_invoice_that_cannot_be_voided_is_pending_and_holds_up_no_other(world):
    older = await overdue(world)
    await world.renew(older.subscription)
    newer = world.stripe.state.records[world.stripe.retrieve(older.subscription)["latest_invoice"]]
    world.stripe.fail_next(100, 500, f"/v1/invoices/{newer.id}/void")
    assert ((await close(world)).json()["pending"], older.status, newer.status) == (["closing"], "void", "open")
    world.stripe.failures.clear()
    assert (await let_a_worker_try(world), newer.status) == ([], "void")


async def test_an_event_that_is_not_settled_keeps_its_body_until_it_is(world):
    await world.subscribed("price_unlisted")
    await close(world)
    dead = await world.pool.fetch("SELECT body FROM events WHERE status = 'dead'")
    assert dead
    assert all(body for (body,) in dead)


async def test_a_closed_account_cannot_buy_until_it_is_reopened(world):
    await close(world)
    for path, body in (("payments/checkout", {"packId": "micro"}), ("v1/subscriptions/checkout", {"plan": "basic"})):
        answer = await world.post(f"/api/{path}", body)
        assert (answer.status_code, answer.json()["code"]) == (409, "account_closed")
    assert (await close(world, "reopen")).json()["closed_at"] is None
    world.stripe.pay(await world.checkout())
    await world.deliver()
    assert (await world.balance(), await count_late_payments(world.pool)) == ("100", 0)


async def test_a_checkout_that_opens_during_the_closing_is_expired(world, monkeypatch):
    record, opened = checkout.record_checkout, []

    async def closed_first(runtime, order, session, *rest):
        opened.append(session.id)
        await close(world)
        return await record(runtime, order, session, *rest)

    monkeypatch.setattr(checkout, "record_checkout", closed_first)
    assert (await world.post("/api/payments/checkout", {"packId": "micro"})).status_code == 409
    assert [world.stripe.state.records[session].status for session in opened] == ["expired"]


async def test_many_grants_and_holds_are_ended_in_steps_and_a_deficit_stays(world, monkeypatch):
    monkeypatch.setattr(unit_of_work, "_CLOSED_AT_ONCE", 2)
    for _ in range(7):
        await world.give(10)
        await world.hold(4)
    await world.as_service("/spend", {"user_id": "u1", "amount": 100, "overdraw": True})
    answer = (await close(world)).json()
    assert (answer["credit_balance"], answer["credit_deficit"]) == ("0", "30")


async def test_what_comes_back_to_a_grant_that_was_empty_at_the_closing_expires(world):
    await world.subscribed()
    payment = world.stripe.buy(100)
    refund = world.stripe.refund(payment)
    await world.deliver()
    spend = await world.spend(1000)
    await close(world)
    world.stripe.fail_refund(refund)
    await world.deliver()
    await world.as_service(f"/spends/{spend['id']}/undo", {"user_id": "u1"})
    await world.advance(DAY)
    assert (await world.entries())[-4:] == [
        ("refund", "100"),
        ("expiration", "-100"),
        ("consumption", "1000"),
        ("expiration", "-1000"),
    ]


async def test_a_year_that_it_had_taken_over_expires_too_until_it_is_reopened(world):
    subscription = await world.subscribed("price_saver_year", account="user:u2")
    world.stripe.set_metadata(subscription, {"creditd_account": "user:u1"})
    await world.advance(DAY)
    await close(world)
    await world.advance(31 * DAY)
    assert (await world.balance(), await count_late_payments(world.pool)) == ("0", 0)
    await close(world, "reopen")
    await world.advance(31 * DAY)
    assert await world.balance() == "700"
