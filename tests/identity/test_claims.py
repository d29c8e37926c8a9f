"""Teams that a token proves, and claims that it must have."""

import pytest

from shared.identity.claims import ClaimRules, Condition
from tests.api.test_websocket import close_reason, open_socket, receive
from tests.support.billing import bearer, token

teams = pytest.mark.settings(CREDITD_JWT_ORG_CLAIM="o.id", CREDITD_JWT_BILLING_CLAIM="o.rol = admin|owner")


def member_of(org_id, role="member", **more):
    return token(o={"id": org_id, "rol": role}, **more)


@teams
async def test_the_claim_proves_membership_on_every_route_that_asks_for_it(world):
    member, stranger = bearer(member_of("acme")), bearer(member_of("other"))
    orders = {
        "/api/payments/checkout": {"packId": "micro"},
        "/api/v1/credits/checkout-session": {"credits": 5},
        "/api/v1/subscriptions/checkout": {"plan": "basic"},
    }
    for path, order in orders.items():
        answers = [await world.http.post(path, json=order | {"orgId": "acme"}, headers=h) for h in (stranger, member)]
        assert [answer.status_code for answer in answers] == [403, 200]
        world.stripe.pay(session := answers[1].json().get("sessionId") or answers[1].json()["session_id"])
    await world.deliver()
    hold = (await world.as_service("/holds", {"org_id": "acme", "amount": 1})).json()["id"]
    reads = ["/api/account/balances", "/api/payments/history", "/api/v1/subscriptions/current"]
    reads += [f"/api/v1/credits/{what}" for what in ("balance", "history", "grants", "usage", "holds")]
    refusals = {f"{path}?orgId=acme": 403 for path in reads} | {
        f"/api/payments/session/{session}": 403,
        f"/api/v1/credits/verify-session/{session}": 403,
        f"/api/v1/credits/holds/{hold}": 404,
    }
    for path, refusal in refusals.items():
        assert [(await world.http.get(path, headers=h)).status_code for h in (stranger, member)] == [refusal, 200], path
    assert (await world.http.get("/api/account/balances?orgId=acme", headers=member)).json() == {"balance": 1104}
    assert (await world.http.get("/api/account/balances", headers=member)).json() == {"balance": 0}
    on_their_behalf = await world.as_admin("GET", "/api/account/balances?orgId=acme&user_id=u1")
    assert on_their_behalf.json()["code"] == "not_a_member"  # a key has no claims


@teams
async def test_billing_comes_from_the_token_or_from_the_stored_member(world):
    async def portal(credential):
        answer = await world.http.post("/api/v1/subscriptions/portal", json={"orgId": 7}, headers=bearer(credential))
        return answer.json().get("code", "opened")

    await world.as_admin("PUT", "/api/v1/admin/orgs/7/members/u2")
    world.stripe.pay(await world.checkout("u2", packId="micro", orgId=7))
    await world.deliver()
    assert [await portal(member_of(7, "admin")), await portal(member_of("7", "owner"))] == ["opened"] * 2
    assert [await portal(member_of(7)), await portal(member_of(8, "admin"))] == ["not_a_billing_member", "not_a_member"]
    assert await portal(member_of(8, "admin", user="u2")) == "not_a_billing_member"
    await world.as_admin("PUT", "/api/v1/admin/orgs/7/members/u1", {"billing": True})
    assert await portal(member_of(7)) == "opened"


@teams
async def test_a_socket_that_the_claim_admitted_ends_with_the_token(world):
    async with open_socket(world.url, member_of("acme", lifetime_s=4), "?orgId=acme") as client:
        assert (await receive(client))["org_id"] == "acme"
        assert await close_reason(client) == (1008, "token_expired")


async def test_without_the_setting_no_claim_proves_anything(world):
    answer = await world.http.get("/api/account/balances?orgId=7", headers=bearer(token(o={"id": 7}, org_id=7)))
    assert answer.status_code == 403


@pytest.mark.parametrize(
    ("claim", "payload", "proven"),
    [
        ("o.id", {"o.id": "whole", "o": {"id": "path"}}, {"whole"}),
        ("https://app.example/teams", {"https://app.example/teams": ["a", "7", 8]}, {"a", 7, 8}),
        ("https://app.example/team.id", {"https://app.example/team": {"id": "a"}}, {"a"}),
        ("orgs.*.id", {"orgs": {"a": {"id": 1}, "b": {"id": 2}, "c": {}, "d": 4}}, {1, 2}),
        ("o", {"o": {"id": "a"}}, set()),
        ("o.id", {"o": "id"}, set()),
        ("teams", {"teams": [7.0, "7.0", True, None, "", "a\x00", ["a"], "x" * 256, "kept"]}, {"kept"}),
    ],
)
def test_where_teams_are_found_and_what_proves_none(claim, payload, proven):
    assert ClaimRules(org_claim=claim).org_ids(payload) == proven


@pytest.mark.parametrize(
    ("condition", "meets", "fails"),
    [
        ("azp=web|phone", ["web", "phone", ["x", "web"]], ["webs", "web phone", "web|phone", None, {"web": 1}]),
        ("verified=true", [True, "true"], [False, 1, None]),
        ("v=2", [2, "2"], [2.0, 20]),
        ("scope=credits", ["credits", "openid credits"], ["credits:read", ""]),
    ],
)
def test_what_meets_a_condition(condition, meets, fails):
    parsed = Condition.parse(condition)
    assert [value for value in meets + fails if parsed.holds({parsed.claim: value})] == meets
