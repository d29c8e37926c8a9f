import asyncio

import pytest

from services.sandbox.model import Customer, Session
from shared.catalog.model import Pack
from shared.flows.payments.verify import check_pending
from tests.support.billing import APP

PACKS, CREDITS = "/api/payments/checkout", "/api/v1/credits/checkout-session"


def made(world, kind):
    return [record for record in world.stripe.state.records.values() if isinstance(record, kind)]


async def test_packs_are_public_and_in_cents(world):
    answer = await world.http.get("/api/payments/packs")
    assert answer.json()["packs"][0] == {
        "packId": "micro",
        "name": "Micro",
        "credits": 100,
        "price": 1500,
        "pricePerCredit": 15,
    }
    assert '"pricePerCredit":3.3333333333}' in answer.text


@pytest.mark.parametrize("body", [{"credits": "25", "currency": "USD"}, {"credits": 25, "currency": "usd"}])
async def test_any_whole_number_of_credits_can_be_bought(world, body):
    session = (await world.post(CREDITS, body)).json()["session_id"]
    world.stripe.pay(session)
    await world.deliver()
    assert (world.stripe.retrieve(session)["amount_total"], await world.balance()) == (2500, "25")


async def test_a_bad_order_gets_400_and_never_reaches_stripe(world):
    item = {"packId": "micro", "quantity": 1}
    orders = [
        *((PACKS, body) for body in ({}, [], {"packId": "nope"}, {"items": []}, {"packId": "micro", "items": [item]})),
        *((PACKS, {"items": [item | {"quantity": n}]}) for n in (0, -1, 1.5, "2", True, 999_999)),
        (PACKS, {"packId": "micro", "orgId": "7.0"}),
        *((CREDITS, {"credits": n}) for n in ("0", "-1", "2.5", 2.5, "1e2", "10001", "", None, True, "٣")),
        (CREDITS, {"credits": "5", "currency": "EUR"}),
        *(
            (PACKS, {"packId": "micro", "successUrl": url})
            for url in (
                "https://evil.example",
                f"{APP}.evil.example",
                f"{APP}@evil.example",
                f"{APP}\\@evil.example",
                "/x",
                "javascript:1",
            )
        ),
    ]
    for path, body in orders:
        assert (await world.post(path, body)).status_code == 400, body
    assert not world.stripe.requests


async def test_return_urls_may_be_on_an_allowed_origin_or_our_own(world):
    urls = {"successUrl": APP + "/thanks?id={CHECKOUT_SESSION_ID}", "cancelUrl": f"{world.url}/back"}
    session = world.stripe.retrieve(await world.checkout(packId="micro", **urls))
    assert (session["success_url"], session["cancel_url"]) == tuple(urls.values())


async def test_concurrent_checkouts_make_one_customer(world):
    await asyncio.gather(*(world.checkout() for _ in range(12)))
    [customer] = made(world, Customer)
    assert [session.customer for session in made(world, Session)] == [customer.id] * 12


@pytest.mark.settings(CREDITD_STRIPE_TIMEOUT_S="1")
@pytest.mark.parametrize("path", ["/v1/customers", "/v1/checkout/sessions"])
@pytest.mark.parametrize("failure", [{"status": 500}, {"status": 429}, {"status": 200, "delay_s": 1.2}])
async def test_when_stripe_fails_or_hangs_no_payment_is_left_behind(world, path, failure):
    world.stripe.fail_next(9, path=path, **failure)
    assert (await world.post(PACKS, {"packId": "micro"})).json()["status"] == 502
    assert (await world.get("/api/payments/history")).json()["payments"] == []
    world.stripe.failures.clear()
    await world.checkout()
    assert len(made(world, Customer)) == 1


async def test_stripes_complaint_about_the_key_does_not_quote_it(world, logs):
    world.stripe.secret_key = "sk_test_another"
    answer = await world.post(PACKS, {"packId": "micro"})
    assert answer.status_code == 502
    assert "sk_test" not in answer.text + str(logs)


async def test_an_idempotency_key_opens_one_checkout_for_each_account(world):
    key = {"Idempotency-Key": "order-1"}
    answers = await asyncio.gather(*(world.post(PACKS, {"packId": "micro"}, **key) for _ in range(8)))
    assert len({answer.text for answer in answers}) == len(made(world, Session)) == 1
    assert (await world.post(PACKS, {"packId": "large"}, **key)).status_code == 409
    assert (await world.post(PACKS, {"packId": "micro"}, "u2", **key)).text != answers[0].text
    assert "order-1" not in world.stripe.state.answers


async def test_a_deleted_customer_is_replaced(world):
    await world.checkout()
    world.stripe.delete_customer(made(world, Customer)[0].id)
    await world.deliver()
    assert world.stripe.retrieve(await world.checkout())["customer"] == made(world, Customer)[1].id


async def test_checkouts_left_pending_are_checked_against_stripe(world):
    paid, expired, bounced, _open = [await world.checkout() for _ in range(4)]
    world.stripe.pay(paid)
    world.stripe.expire(expired)
    world.stripe.pay(bounced, delayed=True)
    world.stripe.settle_delayed(bounced, False)
    world.stripe.advance(120)
    await check_pending(world.runtime)
    history = (await world.get("/api/payments/history")).json()["payments"]
    assert [payment["status"] for payment in history] == ["pending", "failed", "failed", "completed"]
    calls = len(world.stripe.requests)
    await check_pending(world.runtime)
    assert (await world.balance(), len(world.stripe.requests)) == ("100", calls)


@pytest.mark.settings(CREDITD_RATE_LIMIT_PER_MINUTE="3")
async def test_calls_to_stripe_are_limited_for_each_account_across_processes(world):
    session = await world.checkout()
    first, world.http = world.http, await world.another_api()
    await world.checkout()
    assert (await world.get(f"/api/v1/credits/verify-session/{session}")).status_code == 400
    world.http = first
    limited = await world.post(PACKS, {"packId": "micro"})
    assert (limited.status_code, 0 < int(limited.headers["retry-after"]) <= 60) == (429, True)
    assert (await world.get("/api/v1/credits/verify-session/cs_unknown")).status_code == 429
    await world.checkout("u2")
    await world.give(5)
    for _ in range(5):
        await world.spend(1)
        assert (await world.get(f"/api/payments/session/{session}")).status_code == 200


async def test_a_customer_that_stripe_does_not_know_is_replaced(world):
    await world.as_admin("PUT", "/api/v1/admin/customers/cus_typo", {"user_id": "u1"})
    assert (await world.post("/api/v1/subscriptions/portal", {})).status_code == 404
    assert world.stripe.retrieve(await world.checkout())["customer"] == made(world, Customer)[0].id
    assert (await world.as_admin("PUT", "/api/v1/admin/customers/cus_a%0A", {"user_id": "u1"})).status_code == 400


async def test_an_order_under_stripes_minimum_is_the_buyers_mistake(world):
    world.runtime.catalog.packs["tiny"] = Pack("Tiny", 1, 20)
    assert (await world.post(PACKS, {"packId": "tiny"})).json()["status"] == 400


async def test_the_other_spelling_of_a_field_never_buys_the_wrong_thing(world):
    await world.as_admin("PUT", "/api/v1/admin/orgs/7/members/u1")
    world.stripe.pay(await world.checkout(pack_id="micro", quantity=3, org_id=7))
    await world.deliver()
    assert (await world.get("/api/account/balances", org_id=7)).json() == {"balance": 300}
    assert (await world.post(PACKS, {"packId": "micro", "orgId": 7, "org_id": 8})).status_code == 400
    refused = await world.post("/api/v1/subscriptions/checkout", {"plan": "basic", "billing_cycle": "weekly"})
    assert "billingCycle must be one of monthly, yearly" in refused.text
