"""Organisations' ids, which are text, and their members."""

from urllib.parse import quote

import pytest

from shared.identity.accounts import end_memberships
from shared.postgres.database import transaction
from tests.support.billing import bearer

BALANCE = "/api/v1/credits/balance"


def members_path(org_id):
    return f"/api/v1/admin/orgs/{quote(str(org_id), safe='')}/members"


async def join(world, org_id, user="u1", **membership):
    return (await world.as_admin("PUT", f"{members_path(org_id)}/{user}", membership)).raise_for_status().json()


async def members_of(world, org_id, query=""):
    return (await world.as_admin("GET", members_path(org_id) + query)).raise_for_status().json()


@pytest.mark.parametrize(
    "org_id", ["org_2abC", "75bc86cb-8527-43af-b598-0873fa2bfea6", "007", "/é & <b>'/", str(2**63), "x" * 255]
)
async def test_a_team_buys_subscribes_and_spends_under_any_id(world, org_id):
    assert (await world.get(BALANCE, orgId=org_id)).json()["code"] == "not_a_member"
    assert await join(world, org_id, billing=True) == {"org_id": org_id, "user_id": "u1", "billing": True}
    world.stripe.pay(await world.checkout(packId="micro", orgId=org_id))
    plan = await world.post("/api/v1/subscriptions/checkout", {"plan": "basic", "orgId": org_id})
    world.stripe.pay(plan.json()["sessionId"])
    await world.deliver()
    await world.as_service("/spend", {"org_id": org_id, "amount": 30})
    balance = (await world.get(BALANCE, orgId=org_id)).json()
    assert (balance["org_id"], balance["credit_balance"]) == (org_id, "1070")
    assert (await world.post("/api/v1/subscriptions/portal", {"orgId": org_id})).status_code == 200
    assert [member["user_id"] for member in (await members_of(world, org_id))["members"]] == ["u1"]
    assert (await world.balance(), await world.balance("org:7")) == ("0", "0")
    await world.as_admin("DELETE", f"{members_path(org_id)}/u1")
    assert (await world.get(BALANCE, orgId=org_id)).status_code == 403


async def test_a_number_and_its_text_are_one_organisation_which_answers_as_a_number(world):
    assert (await join(world, "7"))["org_id"] == 7
    await world.give(1, org_id=7)
    await world.give(2, org_id="7")
    orders = [{"packId": "micro", "orgId": org_id} for org_id in (7, "7")]
    first, repeat = [await world.post("/api/payments/checkout", o, **{"Idempotency-Key": "k"}) for o in orders]
    assert first.raise_for_status().json() == repeat.json()
    for spelling in ("7", "7.0", "7e0", "70E-1"):  # all of which 0.1.0 took in a URL
        balance = (await world.get(BALANCE, orgId=spelling)).json()
        assert (balance["org_id"], balance["credit_balance"]) == (7, "3")
    assert (await join(world, "7.0", "u2"))["org_id"] == 7
    assert "org_id" not in (await world.get(BALANCE, orgId="null")).json()


async def test_what_cannot_be_an_id_is_refused_with_the_cause(world):
    for org_id, cause in [
        (7.0, "it means organisation 7"),
        ("12e3", "it means organisation 12000"),
        ("null", "it means no organisation"),
        ("", "1 to 255"),
        ("x" * 256, "1 to 255"),
        ("a\x00", "control characters"),
        (True, "got `bool`"),
        ([7], "got `array`"),
    ]:
        refusal = (await world.as_service("/spend", {"org_id": org_id, "amount": 1})).json()
        assert (refusal["code"], cause in refusal["detail"]) == ("invalid_body", True), refusal
    assert (await world.get(BALANCE, orgId="a\nb")).json()["code"] == "invalid_parameter"
    for org_id in ("null", "a/members/b", "a/members"):
        assert (await world.as_admin("PUT", f"{members_path(org_id)}/u1")).status_code == 400
    for path in ("7/members/u1%0A", "7%0A/members/u1", "/members/u1", "7/members/"):
        assert (await world.as_admin("PUT", f"/api/v1/admin/orgs/{path}")).json()["code"] == "invalid_parameter"


async def test_a_users_id_may_be_a_number_of_any_size(world):
    for number in (42, 2**53 + 1, 10**30 + 1):
        await world.give(5, user_id=number)
        await world.spend(2, number)
        assert await world.balance(f"user:{number}") == "3"
    made = (await world.as_admin("POST", "/api/v1/admin/keys", {"role": "user", "user_id": 42})).json()
    assert (await world.http.get(BALANCE, headers=bearer(made["key"]))).json()["user_id"] == "42"
    assert (await world.as_service("/spend", {"user_id": True, "amount": 1})).status_code == 400
    spend = (await world.http.get("/openapi.json")).json()["components"]["schemas"]["Spend"]
    assert [option["type"] for option in spend["properties"]["user_id"]["anyOf"]] == ["string", "integer", "null"]


@pytest.mark.parametrize("org_id", [7, "acme"])
async def test_members_are_listed_in_pages(world, org_id):
    for user in ("members", "b/members/c", "a"):
        await join(world, org_id, user, billing=user == "a")
    await join(world, "another", "z")
    assert await members_of(world, org_id, "?limit=2") == {
        "members": [
            {"org_id": org_id, "user_id": "a", "billing": True},
            {"org_id": org_id, "user_id": "b/members/c", "billing": False},
        ],
        "page": 1,
        "limit": 2,
        "has_more": True,
    }
    last = await members_of(world, org_id, "?limit=2&page=2")
    assert ([member["user_id"] for member in last["members"]], last["has_more"]) == (["members"], False)


async def test_ending_the_memberships_of_a_user_or_of_an_organisation(world):
    async def end(account):
        async with transaction(world.pool) as connection:
            return await end_memberships(connection, account)

    for org_id in (7, "acme", "kept"):
        for user in ("u1", "u2"):
            await join(world, org_id, user)
    assert await end("user:u1") == ["org:7", "org:acme", "org:kept"]
    assert [await end(account) for account in ("org:7", "org:acme", "org:7", "user:u1")] == [
        ["org:7"],
        ["org:acme"],
        [],
        [],
    ]
    assert [member["user_id"] for member in (await members_of(world, "kept"))["members"]] == ["u2"]
