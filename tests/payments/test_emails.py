"""The buyer's e-mail: onto the Stripe customer, into the console's search, and nowhere else."""

import pytest

from shared.admin.lookup import search_accounts
from shared.payments.customers import find_customer
from tests.support.billing import bearer, token

PACK = {"packId": "micro"}


async def check_out(world, credential, query="", key=None, **body):
    headers = bearer(credential) | ({"Idempotency-Key": key} if key else {})
    return await world.http.post(f"/api/payments/checkout{query}", json=PACK | body, headers=headers)


async def on_customer(world, account="user:u1"):
    return world.stripe.retrieve(await find_customer(world.pool, account))["email"]


async def test_a_tokens_address_is_sent_once_and_a_user_cannot_name_another(world):
    for _ in range(2):
        assert (await check_out(world, token(email="ann@app.example"), email=["else"])).status_code == 200
    assert await on_customer(world) == "ann@app.example"
    assert sum(request.path.startswith("/v1/customers") for request in world.stripe.requests) == 1
    await check_out(world, token(email="new@app.example"))
    assert await on_customer(world) == "new@app.example"


@pytest.mark.parametrize("claim", ["", "ann", 7, ["a@b.example"], "a@b.example\nBcc: c@d.example", "a\x00@b.example"])
async def test_what_is_no_address_is_passed_over_in_a_token_and_refused_from_a_service(world, claim):
    assert (await check_out(world, token(email=claim))).status_code == 200
    assert await on_customer(world) is None
    answer = await check_out(world, world.service_key, "?user_id=u1", email=claim)
    assert answer.json().get("code") == ("invalid_email" if claim else None)


async def test_a_member_fills_in_a_teams_address_and_only_a_service_replaces_it(world):
    for user in ("u1", "u2"):
        await world.as_admin("PUT", f"/api/v1/admin/orgs/acme/members/{user}", {})
        await check_out(world, token(user, email=f"{user}@acme.example"), orgId="acme")
    assert await on_customer(world, "org:acme") == "u1@acme.example"
    await check_out(world, world.service_key, orgId="acme", email=" finance@acme.example ")
    assert await on_customer(world, "org:acme") == "finance@acme.example"


async def test_a_linked_customers_address_stays(world):
    customer = world.stripe.create_customer({"email": "finance@acme.example"})
    await world.as_admin("PUT", f"/api/v1/admin/customers/{customer}", {"org_id": "acme"})
    await world.as_admin("PUT", "/api/v1/admin/orgs/acme/members/u1", {})
    await check_out(world, token(email="u1@acme.example"), orgId="acme")
    assert await on_customer(world, "org:acme") == "finance@acme.example"


async def test_a_refusal_costs_no_sale_and_a_repeat_is_the_same_checkout(world):
    first = await check_out(world, world.service_key, "?user_id=u1", "key")
    again = await check_out(world, world.service_key, "?user_id=u1", "key", email="ann@app.example")
    assert again.json() == first.json()
    world.stripe.fail_next(1, 400, "/v1/customers")
    assert (await check_out(world, token(email="ann@app.example"))).status_code == 200


async def test_what_checkout_reports_is_found_never_logged_and_forgotten_on_closing(world, logs, shape):
    late = await world.checkout()
    world.stripe.pay(late, delayed=True, email="Ann@App.example")
    await world.deliver()
    await check_out(world, token(email="second@app.example"))
    assert await search_accounts(world.pool, "ANN@app.example") == ["user:u1"]
    (await world.as_admin("POST", "/api/v1/admin/accounts/close", {"user_id": "u1"})).raise_for_status()
    world.stripe.settle_delayed(late, succeeded=True)
    await world.deliver()
    kept = await world.pool.fetch("SELECT email FROM emails UNION SELECT email FROM customers WHERE email IS NOT NULL")
    assert (await world.balance(), kept, "app.example" in str(logs).lower()) == ("100", [], False)
