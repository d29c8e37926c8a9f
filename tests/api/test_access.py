"""Every route against every kind of credential."""

import re
from uuid import uuid4

from services.api.app import OPERATIONS, api_routes
from shared.identity.keys import create_key, revoke_key
from shared.redis.live import Listener
from tests.support.billing import bearer, token

CREDENTIALS = ("none", "expired", "revoked", "jwt", "cookie", "user key", "service", "admin")

IN = "let in"  # whatever the route then makes of the request
PUBLIC = (IN,) * 8
USER = (401, 401, 401, IN, IN, IN, IN, IN)
JWT = (401, 401, 401, IN, IN, 401, 401, 401)
KEY = (401, 401, 401, 401, 401, IN, IN, IN)
NO_USER_KEY = (401, 401, 401, IN, IN, 403, IN, IN)
SERVICE = (401, 401, 401, 403, 403, 403, IN, IN)
ADMIN = (401, 401, 401, 403, 403, 403, 403, IN)

TABLE = {
    "GET /api/payments/packs": PUBLIC,
    "POST /api/payments/checkout": USER,
    "POST /api/v1/credits/checkout": USER,
    "POST /api/v1/credits/checkout-session": USER,
    "GET /api/payments/session/{session_id}": USER,
    "GET /api/payments/history": USER,
    "GET /api/v1/credits/verify-session/{session_id}": JWT,
    "GET /api/v1/credits/verify-session/{session_id}/api": KEY,
    "POST /api/v1/credits/reconcile": USER,
    "GET /api/v1/credits/balance": USER,
    "GET /api/payments/balances": USER,
    "GET /api/account/balances": USER,
    "GET /api/v1/credits/history": USER,
    "GET /api/v1/credits/grants": USER,
    "GET /api/v1/subscriptions/plans": PUBLIC,
    "GET /api/v1/subscriptions/current": JWT,
    "GET /api/v1/subscriptions/current/api": KEY,
    "POST /api/v1/subscriptions/checkout": USER,
    "POST /api/v1/subscriptions/portal": NO_USER_KEY,
    "PUT /api/v1/credits/top-up": NO_USER_KEY,
    "GET /api/v1/credits/top-up": NO_USER_KEY,
    "DELETE /api/v1/credits/top-up": NO_USER_KEY,
    "POST /api/v1/credits/spend": SERVICE,
    "POST /api/v1/credits/spend/batch": SERVICE,
    "POST /api/v1/credits/check": SERVICE,
    "POST /api/v1/credits/spends/{entry_id}/undo": SERVICE,
    "GET /api/v1/credits/usage": USER,
    "GET /api/v1/credits/holds": USER,
    "GET /api/v1/credits/holds/{hold_id}": USER,
    "POST /api/v1/credits/holds/{hold_id}/extend": SERVICE,
    "POST /api/v1/credits/holds": SERVICE,
    "POST /api/v1/credits/holds/{hold_id}/capture": SERVICE,
    "POST /api/v1/credits/holds/{hold_id}/release": SERVICE,
    "POST /api/v1/credits/bonuses": SERVICE,
    "POST /api/v1/admin/grants": ADMIN,
    "PUT /api/v1/admin/orgs/{org_id}/members/{user_id}": ADMIN,
    "DELETE /api/v1/admin/orgs/{org_id}/members/{user_id}": ADMIN,
    "GET /api/v1/admin/orgs/{org_id}/members": ADMIN,
    "PUT /api/v1/admin/customers/{customer_id}": ADMIN,
    "POST /api/v1/admin/accounts/close": ADMIN,
    "POST /api/v1/admin/accounts/reopen": ADMIN,
    "POST /api/v1/admin/keys": ADMIN,
    "GET /api/v1/admin/keys": ADMIN,
    "DELETE /api/v1/admin/keys/{key_id}": ADMIN,
    "GET /api/v1/admin/events": ADMIN,
    "GET /api/v1/admin/events/{event_id}": ADMIN,
    "POST /api/v1/admin/events/{event_id}/replay": ADMIN,
    "GET /api/v1/admin/report": ADMIN,
    "GET /api/v1/admin/log": ADMIN,
    "GET /openapi.json": PUBLIC,
    "GET /docs": PUBLIC,
    "WS /api/ws": USER,
}
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "A" * 22 + "==",
}


async def test_every_route_has_a_row(world):
    routes = api_routes(world.runtime, world._roles.api, Listener(world.runtime.redis))
    served = {f"{m} {route.path_format}" for route in routes for m in getattr(route, "methods", ["WS"]) if m != "HEAD"}
    assert served == set(TABLE)
    assert len(OPERATIONS) == len(TABLE) - 3


async def test_every_route_lets_in_just_the_credentials_it_should(world):
    _, user_key = await create_key(world.pool, "cdk_", "user", "u1")
    revoked, revoked_key = await create_key(world.pool, "cdk_", "admin")
    await revoke_key(world.pool, revoked.id)
    secrets = (token(lifetime_s=-5), revoked_key, token(), None, user_key, world.service_key, world.admin_key)
    headers = [{}, *(bearer(secret) if secret else {"Cookie": f"session={token()}"} for secret in secrets)]
    for row, expected in TABLE.items():
        method, pattern = row.split()
        path = (
            re.sub(r"\{(\w+)\}", lambda name: str(uuid4()) if name[1] == "hold_id" else "999", pattern) + "?user_id=u1"
        )
        got = []
        for given in headers:
            request = (
                world.http.stream("GET", path, headers=given | UPGRADE)
                if method == "WS"
                else world.http.stream(method, path, json={}, headers=given)
            )
            async with request as answer:
                assert answer.status_code < 500, row
                got.append(answer.status_code if answer.status_code in (401, 403) else IN)
        assert dict(zip(CREDENTIALS, got, strict=True)) == dict(zip(CREDENTIALS, expected, strict=True)), row
