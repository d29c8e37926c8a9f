import asyncio
import time
from contextlib import asynccontextmanager

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from shared.identity.keys import create_key
from tests.support.billing import APP, JWT_SECRET, bearer, token
from tests.support.provider import Provider
from tests.support.world import open_world

BALANCE = "/api/v1/credits/balance"


async def status_for(world, credential):
    return (await world.http.get(BALANCE, headers=bearer(credential))).status_code


async def test_only_a_well_signed_unexpired_token_with_a_user_is_taken(world):
    claims = {"sub": "u1", "exp": int(time.time()) + 60}
    refused = [
        token(lifetime_s=-1),
        token(nbf=int(time.time()) + 600),
        *(token(user) for user in ("", "a\x00", "x" * 256, 7.0, True, None, ["u1"])),
        jwt.encode({"sub": "u1"}, JWT_SECRET),
        jwt.encode({"exp": claims["exp"]}, JWT_SECRET),
        *(jwt.encode(claims | {"exp": exp}, JWT_SECRET) for exp in ("soon", [1], float("inf"), float("nan"), 10**400)),
        jwt.encode(claims, None, "none"),
        jwt.encode(claims, JWT_SECRET, "HS512"),
        jwt.encode(claims, "another-secret-that-is-long-enough-too"),
        "a.b.c",
        "cdk_unknown",
    ]
    assert [await status_for(world, credential) for credential in refused] == [401] * len(refused)
    assert await status_for(world, token(aud="anything", iat=int(time.time()) + 5)) == 200
    assert (await world.http.get(BALANCE)).headers["www-authenticate"] == "Bearer"


async def test_a_token_may_come_a_little_early_and_name_its_user_by_a_number(world):
    assert await status_for(world, token(nbf=int(time.time()) + 25)) == 200
    assert (await world.get(BALANCE, 2**53 + 1)).json()["user_id"] == "9007199254740993"


@pytest.mark.settings(CREDITD_JWT_ISSUER="idp", CREDITD_JWT_AUDIENCE="app")
async def test_issuer_and_audience_are_checked_when_set(world):
    tokens = [token(iss="idp", aud="app"), token(iss="other", aud="app"), token(iss="idp", aud="other"), token()]
    assert [await status_for(world, credential) for credential in tokens] == [200, 401, 401, 401]


@asynccontextmanager
async def world_with(stores, provider):
    settings = {"CREDITD_JWT_SECRET": "", "CREDITD_JWT_ISSUER": "idp", "CREDITD_JWT_AUDIENCE": "app"}
    async with provider.published() as url, open_world(stores, CREDITD_JWKS_URL=url, **settings) as world:
        yield world


async def test_a_providers_keys_rotate_and_made_up_ids_cause_no_flood(stores):
    provider = Provider()
    provider.keys = {"old": rsa.generate_private_key(65537, 2048), "shared": JWT_SECRET}
    async with world_with(stores, provider) as world:
        assert await status_for(world, provider.issue("old")) == 200
        assert await status_for(world, provider.issue("old", aud="another tenant")) == 401
        assert await status_for(world, provider.issue("old", key=JWT_SECRET)) == 401
        old = provider.keys.pop("old")
        provider.keys["new"] = ec.generate_private_key(ec.SECP256R1())
        assert await status_for(world, provider.issue("new")) == 200
        assert await status_for(world, provider.issue("old", old, sub="u2")) == 401
        assert await status_for(world, provider.issue("shared")) == 401
        for n in range(30):
            assert await status_for(world, provider.issue(f"made-up-{n}", old)) == 401
        assert provider.fetches <= 5


async def test_a_provider_that_is_down_gives_503_only_until_its_keys_were_once_read(stores, monkeypatch):
    provider = Provider()
    provider.keys, provider.down = {"only": ec.generate_private_key(ec.SECP256R1())}, True
    async with world_with(stores, provider) as world:
        assert await status_for(world, provider.issue("only")) == 503
        provider.down = False
        assert await status_for(world, provider.issue("only")) == 200
        provider.down = True
        monkeypatch.setattr("services.api.tokens._KEYS_FRESH_S", 0)
        assert await status_for(world, provider.issue("only", sub="u2")) == 200
        monkeypatch.setattr("services.api.tokens._FETCH_BURST", 100)
        monkeypatch.setattr("services.api.tokens.fetch_signing_keys", lambda _url: asyncio.Event().wait())
        assert await status_for(world, provider.issue("only", sub="u3")) == 200  # while it hangs


@pytest.mark.settings(CREDITD_COOKIE_NAME="sid")
async def test_a_write_with_a_cookie_must_be_json_from_an_allowed_origin(world):
    async def write(**headers):
        headers = {"Cookie": f"sid={token()}", "Content-Type": "application/json"} | headers
        return (
            await world.http.post("/api/payments/checkout", content='{"packId": "micro"}', headers=headers)
        ).status_code

    assert [await write(), await write(Origin=APP), await write(Origin=world.url)] == [200] * 3
    assert [await write(Origin=origin) for origin in ("https://evil.example", "null", "http://app.example")] == [
        403
    ] * 3
    assert await write(**{"Content-Type": "text/plain"}) == 403
    assert await write(Cookie=f"sid={world.admin_key}") == 401


async def test_cors_lets_only_allowed_origins_read_and_only_the_api(world):
    async def allowed(origin, path=BALANCE):
        return (await world.http.get(path, headers={"Origin": origin})).headers.get("access-control-allow-origin")

    assert [await allowed(APP), await allowed("https://evil.example"), await allowed(APP, "/console/sign-in")] == [
        APP,
        None,
        None,
    ]
    asked = {
        "Origin": APP,
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "content-type,idempotency-key",
    }
    assert (await world.http.options("/api/payments/checkout", headers=asked)).status_code == 200


@pytest.mark.settings(CREDITD_KEY_PREFIX="acme_")
async def test_keys_are_made_listed_and_revoked_over_http_and_stored_hashed(world):
    await world.give(5)
    made = (await world.as_admin("POST", "/api/v1/admin/keys", {"role": "user", "user_id": "u1"})).json()
    assert made["key"].startswith("acme_")
    assert (await world.http.get(BALANCE, headers=bearer(made["key"]))).json()["credit_balance"] == "5"
    assert (await world.http.get(BALANCE + "?user_id=u2", headers=bearer(made["key"]))).status_code == 403
    assert (await world.http.get(BALANCE, headers=bearer(world.service_key))).json()["code"] == "user_id_required"
    listed = (await world.as_admin("GET", "/api/v1/admin/keys")).text
    assert made["key"] not in listed + str(await world.pool.fetch("SELECT api_keys::text FROM api_keys"))
    assert (await world.as_admin("DELETE", f"/api/v1/admin/keys/{made['id']}")).status_code == 204
    assert await status_for(world, made["key"]) == 401
    assert (await world.as_admin("POST", "/api/v1/admin/keys", {"role": "user"})).status_code == 400


async def test_members_buy_for_read_and_lose_an_organisations_account(world):
    assert (await world.post("/api/payments/checkout", {"packId": "micro", "orgId": 7})).status_code == 403
    for user in ("u1", "auth0%7Ca%2Fb"):
        await world.as_admin("PUT", f"/api/v1/admin/orgs/7/members/{user}")
    world.stripe.pay(session := await world.checkout(packId="micro", orgId=7))
    assert (await world.get(f"/api/v1/credits/verify-session/{session}", "auth0|a/b")).status_code == 200
    await world.as_service("/spend", {"org_id": 7, "amount": "30"})
    assert (await world.get("/api/account/balances", orgId=7)).json() == {"balance": 70}
    assert (await world.get("/api/account/balances")).json() == {"balance": 0}
    await world.as_admin("DELETE", "/api/v1/admin/orgs/7/members/u1")
    for path in (BALANCE, "/api/v1/credits/history", "/api/payments/history", "/api/v1/subscriptions/current"):
        assert (await world.get(path, orgId=7)).status_code == 403
    assert (await world.get(f"/api/payments/session/{session}")).status_code == 403


async def test_unknown_routes_and_methods_are_problems_too(world):
    for method, path, status in (("GET", "/nope", 404), ("GET", "/metrics", 404), ("DELETE", BALANCE, 405)):
        answer = await world.http.request(method, path)
        assert (answer.json()["status"], answer.headers["content-type"]) == (status, "application/problem+json")


async def test_a_key_in_constant_use_is_refused_by_every_process_once_its_revocation_is_answered(world):
    key, secret = await create_key(world.pool, "cdk_", "service")
    apis, statuses = [world.http, await world.another_api()], set()

    async def use(http):
        return (await http.get("/api/v1/credits/balance?user_id=u1", headers=bearer(secret))).status_code

    statuses.update(await asyncio.gather(*map(use, apis)))
    revoking = asyncio.create_task(world.as_admin("DELETE", f"/api/v1/admin/keys/{key.id}"))
    while not revoking.done():
        statuses.update(await asyncio.gather(*map(use, apis)))
    assert (200 in statuses, await asyncio.gather(*map(use, apis))) == (True, [401, 401])
