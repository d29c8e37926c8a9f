"""Each row of the manual's table of providers, with tokens of that provider's shape."""

import re
import time
from pathlib import Path
from typing import NamedTuple

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from shared.config.settings import origin_of
from tests.support.billing import JWT_SECRET, bearer
from tests.support.provider import Provider
from tests.support.world import open_world

PAGE = Path(__file__).parents[2] / "docs" / "identity.md"
UUID, TEAM = "3f0c9a52-6d1e-4b7a-9c33-0e5d8f21a7b4", "b81e7d06-42fa-4c59-8a17-c6d3905e2f48"
OURS = {
    "frontend-api": "clerk.app.example",
    "app": "app.example",
    "domain": "login.app.example",
    "api": "the-api",
    "client": "the-client",
    "project": "the-project",
    "region": "eu-west-1",
    "pool": "eu-west-1_Pool",
    "realm": "shop",
    "tenant": "the-tenant",
}


class Shape(NamedTuple):
    user_id: str
    org_id: str | int
    member: dict
    billing: dict  # changes to `member`, as those below are; None takes a claim out
    refused: dict[str, dict]


SHAPES = {
    "Clerk": Shape(
        "user_2xY",
        "org_2abC",
        {
            "iss": "https://clerk.app.example",
            "sub": "user_2xY",
            "azp": "https://app.example",
            "sid": "sess_2zz",
            "v": 2,
            "fva": [7, -1],
            "o": {"id": "org_2abC", "rol": "member", "slg": "acme"},
        },
        {"o": {"id": "org_2abC", "rol": "admin", "slg": "acme"}},
        {"another site": {"azp": "https://blog.app.example"}},
    ),
    "Auth0": Shape(
        "auth0|65f1",
        "org_Wm4k",
        {
            "iss": "https://login.app.example/",
            "sub": "auth0|65f1",
            "aud": ["the-api", "https://login.app.example/userinfo"],
            "azp": "the-client",
            "scope": "openid profile",
            "org_id": "org_Wm4k",
            "permissions": ["read:reports"],
        },
        {"permissions": ["read:reports", "manage:billing"]},
        {"an ID token": {"aud": "the-client", "azp": None}, "a machine": {"sub": "job@clients", "azp": "job"}},
    ),
    "Supabase": Shape(
        UUID,
        TEAM,
        {
            "iss": "https://the-project.supabase.co/auth/v1",
            "sub": UUID,
            "aud": "authenticated",
            "role": "authenticated",
            "is_anonymous": False,
            "app_metadata": {"provider": "email", "team_id": TEAM},
            "user_metadata": {"team_role": "owner"},
        },
        {"app_metadata": {"provider": "email", "team_id": TEAM, "team_role": "owner"}},
        {"a guest": {"is_anonymous": True}, "the anon key": {"sub": None, "aud": None, "role": "anon"}},
    ),
    "Firebase": Shape(
        "kQ7vT2",
        "acme-1",
        {
            "iss": "https://securetoken.google.com/the-project",
            "sub": "kQ7vT2",
            "user_id": "kQ7vT2",
            "aud": "the-project",
            "firebase": {"identities": {}, "sign_in_provider": "password"},
            "team_id": "acme-1",
        },
        {"team_role": "owner"},
        {"another project, with the same keys": {"iss": "https://securetoken.google.com/other", "aud": "other"}},
    ),
    "Cognito": Shape(
        UUID,
        TEAM,
        {
            "iss": "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_Pool",
            "sub": UUID,
            "token_use": "access",
            "client_id": "the-client",
            "scope": "aws.cognito.signin.user.admin",
            "cognito:groups": ["staff"],
            "team_id": TEAM,
        },
        {"cognito:groups": ["staff", "billing"]},
        {
            "another client": {"client_id": "other"},
            "an ID token": {"token_use": "id", "aud": "the-client", "client_id": None},
        },
    ),
    "Keycloak": Shape(
        UUID,
        TEAM,
        {
            "iss": "https://login.app.example/realms/shop",
            "sub": UUID,
            "aud": "account",
            "typ": "Bearer",
            "azp": "the-client",
            "realm_access": {"roles": ["offline_access"]},
            "organization": {"acme": {"id": TEAM}},
        },
        {"realm_access": {"roles": ["offline_access", "billing"]}},
        {"a refresh token": {"typ": "Refresh"}, "an ID token": {"typ": "ID"}, "another client": {"azp": "admin-cli"}},
    ),
    "Entra ID": Shape(
        UUID,
        TEAM,
        {
            "iss": "https://login.microsoftonline.com/the-tenant/v2.0",
            "sub": "differs-for-each-app",
            "oid": UUID,
            "tid": "the-tenant",
            "aud": "the-api",
            "azp": "the-client",
            "scp": "reports.read access_as_user",
            "ver": "2.0",
            "groups": ["another-group", TEAM],
        },
        {"roles": ["Billing"]},
        {
            "another client": {"azp": "other"},
            "an app with no user": {"scp": None},
            "another tenant": {"iss": "https://login.microsoftonline.com/other/v2.0", "tid": "other"},
        },
    ),
    "Django": Shape(
        "36",
        7,
        {"token_type": "access", "jti": "5be1", "user_id": 36, "team_id": 7},
        {"team_role": "owner"},
        {"a refresh token": {"token_type": "refresh"}},
    ),
}


def documented():
    """Each provider's settings, as a reader would fill them in."""
    table = re.search(r"^\| Provider \| `JWKS_URL`.*?\n\n", PAGE.read_text(), re.MULTILINE | re.DOTALL)[0]
    table = re.sub(r"<([\w-]+)>", lambda blank: OURS[blank[1]], table)
    head, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in table.strip().splitlines())
    names = ["CREDITD_JWKS_URL", *(f"CREDITD_JWT_{name}" for name in head[2:])]
    return {provider: dict(zip(names, cells, strict=True)) for provider, *cells in rows}


def test_the_table_has_just_these_providers():
    assert list(documented()) == list(SHAPES)


@pytest.mark.parametrize("name", SHAPES)
async def test_a_row_admits_its_users_and_their_team_and_refuses_other_tokens(stores, name):
    settings, shape, provider = documented()[name], SHAPES[name], Provider()
    key = ec.generate_private_key(ec.SECP256R1()) if name == "Supabase" else rsa.generate_private_key(65537, 2048)
    provider.keys["current"] = key

    def signed(changes):
        now = int(time.time())
        claims = {"iat": now, "nbf": now + 1, "exp": now + 600}
        claims = {claim: value for claim, value in (claims | shape.member | changes).items() if value is not None}
        return bearer(provider.sign("current", claims) if name != "Django" else jwt.encode(claims, JWT_SECRET))

    async with provider.published() as url:
        if settings["CREDITD_JWKS_URL"]:
            assert origin_of(settings["CREDITD_JWKS_URL"])
            settings |= {"CREDITD_JWKS_URL": url, "CREDITD_JWT_SECRET": ""}
        async with open_world(stores, **settings) as world:
            member, team = signed({}), {"orgId": shape.org_id}
            bought = await world.http.post("/api/payments/checkout", json={"packId": "micro"} | team, headers=member)
            world.stripe.pay(bought.raise_for_status().json()["sessionId"])
            await world.deliver()
            read = (await world.http.get("/api/v1/credits/balance", params=team, headers=member)).json()
            assert (read["user_id"], read["org_id"], read["credit_balance"]) == (shape.user_id, shape.org_id, "100")
            assert (await world.http.get("/api/v1/credits/balance?orgId=other", headers=member)).status_code == 403
            for headers, status in ((member, 403), (signed(shape.billing), 200)):
                portal = await world.http.post("/api/v1/subscriptions/portal", json=team, headers=headers)
                assert portal.status_code == status
            for what, changes in shape.refused.items():
                answer = await world.http.get("/api/v1/credits/balance", headers=signed(changes))
                assert (answer.status_code, answer.json()["code"]) == (401, "invalid_token"), what
