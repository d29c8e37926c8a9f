import asyncio

import pytest
from msgspec.structs import replace

from services.sandbox.model import PortalConfiguration, Session
from tests.support.billing import DAY, bearer, token
from tests.support.world import copy_of, only

CHECKOUT, PORTAL = "/api/v1/subscriptions/checkout", "/api/v1/subscriptions/portal"


async def subscribe(world, plan="basic", **more):
    return await world.post(CHECKOUT, {"plan": plan, "billingCycle": "monthly", **more})


async def session_for(world, *args, **more):
    return (await subscribe(world, *args, **more)).raise_for_status().json()["sessionId"]


async def test_plans_are_public(world):
    plans = (await world.http.get("/api/v1/subscriptions/plans")).json()["plans"]
    assert [(plan["id"], plan["price"], plan["yearlyPrice"]) for plan in plans[:2]] == [
        ("basic", 10, 120),
        ("professional", 29.99, 300),
    ]


async def test_an_unknown_plan_or_cycle_gets_400(world):
    assert (await subscribe(world, "gold")).json()["code"] == "unknown_plan"
    assert (await subscribe(world, billingCycle="weekly")).status_code == 400


async def test_verify_settles_the_subscription_and_its_first_invoice(world):
    session = await session_for(world, billingCycle="yearly")
    world.stripe.pay(session)
    assert (await world.get(f"/api/v1/credits/verify-session/{session}")).json()["credits"] == 1000
    assert (await world.subscription())["subscription"]["billingCycle"] == "yearly"
    await world.deliver()
    assert (await world.entries(), await world.unsettled()) == ([("subscription", "1000")], [])
    assert (await world.get("/api/v1/credits/balance")).json()["total_credits_purchased"] == "0"


async def test_a_checkout_is_completed_only_once_its_credits_are_there(world):
    session = await session_for(world)
    world.stripe.pay(session)
    await world.deliver(only(world.take_events(), "checkout.session.completed"))
    assert (await world.get(f"/api/payments/session/{session}")).json()["status"] == "pending"
    assert (await subscribe(world)).status_code == 409
    await world.retry_now()  # the invoice's own event never comes
    assert (await world.get(f"/api/payments/session/{session}")).json()["status"] == "completed"
    assert await world.balance() == "1000"


async def test_however_many_checkouts_are_opened_only_one_can_be_paid(world):
    await asyncio.gather(*(session_for(world) for _ in range(5)))
    sessions = [record for record in world.stripe.state.records.values() if isinstance(record, Session)]
    assert [session.status for session in sessions] == ["expired"] * 4 + ["open"]


async def test_a_paid_checkout_blocks_the_next_even_before_its_webhook(world):
    subscription = world.stripe.pay(await session_for(world))
    assert (await subscribe(world)).json()["code"] == "already_subscribed"
    assert await world.balance() == "1000"
    world.stripe.cancel(subscription)
    await world.deliver()
    assert (await subscribe(world)).status_code == 409
    await world.renew(subscription)
    assert (await subscribe(world)).status_code == 200


async def test_a_checkout_whose_payment_bounced_blocks_nothing(world):
    session = await session_for(world)
    world.stripe.pay(session, delayed=True)
    assert (await subscribe(world)).status_code == 409
    world.stripe.settle_delayed(session, False)
    await world.deliver()
    assert (await subscribe(world)).status_code == 200


async def test_a_trial_is_offered_once(world):
    world.stripe.cancel(world.stripe.pay(await session_for(world, "professional")), at_period_end=False)
    await world.advance(DAY)
    assert await world.balance() == "100"
    assert world.stripe.retrieve(await session_for(world, "professional"))["amount_total"] == 2999


async def test_the_portal_invoices_prorations_at_once(world):
    assert (await world.post(PORTAL, {})).json()["code"] == "no_customer"
    await subscribe(world)
    urls = [(await world.post(PORTAL, {})).json()["url"] for _ in range(2)]
    assert (await world.http.get(urls[0])).status_code == 200
    [configuration] = [r for r in world.stripe.state.records.values() if isinstance(r, PortalConfiguration)]
    assert configuration.params["features"]["subscription_update"]["proration_behavior"] == "always_invoice"


async def test_an_organisations_portal_needs_a_member_with_billing(world):
    member = "/api/v1/admin/orgs/7/members/u1"
    await world.as_admin("PUT", member)
    world.stripe.pay(await session_for(world, orgId=7))
    await world.deliver()
    assert (await world.get("/api/v1/subscriptions/current", orgId=7)).json()["hasSubscription"] is True
    assert (await world.post(PORTAL, {"orgId": 7})).json()["code"] == "not_a_billing_member"
    await world.as_admin("PUT", member, {"billing": True})
    assert (await world.post(PORTAL, {"orgId": 7})).status_code == 200
    assert (await world.http.post(PORTAL, json={"orgId": 7}, headers=bearer(world.service_key))).status_code == 200


async def test_the_portal_opens_even_if_stripe_will_not_offer_the_plans(world):
    await subscribe(world)
    world.stripe.prices.update({key: replace(price, product="prod_one") for key, price in world.stripe.prices.items()})
    assert (await world.post(PORTAL, {})).status_code == 200


async def test_a_portal_configuration_that_stripe_refuses_is_made_anew(world):
    await subscribe(world)
    await world.post(PORTAL, {})
    world.stripe.deactivate_portal_configuration(
        await world.pool.fetchval("SELECT portal_configuration FROM installation")
    )
    assert [(await world.post(PORTAL, {})).status_code for _ in range(2)] == [200, 200]
    assert sum(isinstance(record, PortalConfiguration) for record in world.stripe.state.records.values()) == 2


async def test_processes_with_two_catalogs_keep_one_portal_configuration_each(world):
    await world.subscribed()
    catalog = world.runtime.catalog
    other = await world.another_api(catalog=replace(catalog, plans={"basic": catalog.plans["basic"]}))
    for api in (world.http, other) * 3:
        (await api.post("/api/v1/subscriptions/portal", json={}, headers=bearer(token()))).raise_for_status()
    assert len(await world.runtime.gateway.provisioning.portals()) == 2


async def test_a_change_of_plan_in_the_portal_keeps_the_trial(world):
    subscription = world.stripe.pay(await session_for(world, "professional"))
    url = (await world.post(PORTAL, {})).json()["url"]
    await world.http.post(url, data={"action": "change", "subscription": subscription, "price": "price_pro_year"})
    await world.deliver()
    current = (await world.subscription())["subscription"]
    assert (current["status"], current["billingCycle"], await world.balance()) == ("trialing", "yearly", "100")


async def test_checkouts_open_where_managed_payments_is_on_by_default(world):
    world.stripe.managed_payments = True
    for session in (await world.checkout(), await session_for(world)):
        assert world.stripe.retrieve(session)["managed_payments"] == {"enabled": False}


def incomplete(world):
    params = {"customer": world.stripe.create_customer({}), "items": [{"price": "price_basic_month"}]}
    return world.stripe.create_subscription(
        params | {"metadata": {"creditd_account": "user:u1"}, "payment_behavior": "default_incomplete"}
    )


async def test_an_incomplete_subscription_gives_way_to_a_checkout(world, shape):
    subscription = incomplete(world)
    await world.deliver()
    world.stripe.pay(await session_for(world))
    assert world.stripe.retrieve(subscription)["status"] == "incomplete_expired"
    await world.deliver()
    assert ((await world.subscription())["hasSubscription"], await world.balance()) == (True, "1000")


async def test_a_subscription_that_was_paid_since_we_last_heard_is_not_cancelled(world):
    subscription = incomplete(world)
    await world.deliver()
    world.stripe.pay_invoice(world.stripe.retrieve(subscription)["latest_invoice"])
    assert (await subscribe(world)).json()["code"] == "already_subscribed"
    assert world.stripe.retrieve(subscription)["status"] == "active"


@pytest.mark.parametrize("news", ["checkout.session.async_payment_failed", "invoice.voided", "invoice.payment_failed"])
@pytest.mark.parametrize("arrange", [list, reversed])
async def test_a_failed_first_debit_is_no_subscription_and_blocks_nothing(world, shape, news, arrange):
    subscription = world.stripe.pay(await session_for(world), debit=True)
    started = world.take_events()
    world.stripe.settle_debit(subscription, False)
    await world.deliver(arrange(started + only(world.take_events(), news)))
    assert world.stripe.retrieve(subscription)["status"] == "active"
    assert await world.subscription() == {"hasSubscription": False, "subscription": None, "planDetails": None}
    assert (await subscribe(world)).status_code == 200
    assert world.stripe.retrieve(subscription)["status"] == "canceled"
    await world.deliver()
    assert (await world.subscription())["subscription"] is None


async def test_a_first_debit_that_is_still_with_the_bank_blocks_a_second_subscription(world):
    subscription = world.stripe.pay(await session_for(world), debit=True)
    await world.deliver()
    assert ((await subscribe(world)).status_code, world.stripe.retrieve(subscription)["status"]) == (409, "active")


async def test_a_debit_that_follows_a_declined_card_is_not_cancelled(world):
    subscription = world.stripe.pay(await session_for(world), debit=True)
    events = world.take_events()
    await world.deliver([copy_of(only(events, "invoice.finalized")[0], type="invoice.payment_failed"), *events])
    assert ((await subscribe(world)).status_code, world.stripe.retrieve(subscription)["status"]) == (409, "active")


async def test_a_subscription_counts_again_once_it_is_paid_after_a_failed_start(world):
    subscription = world.stripe.pay(await session_for(world), debit=True)
    world.stripe.settle_debit(subscription, False)
    await world.renew(subscription)
    world.stripe.settle_debit(subscription, True)
    await world.deliver()
    assert ((await world.subscription())["hasSubscription"], (await subscribe(world)).status_code) == (True, 409)
