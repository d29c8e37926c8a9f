import asyncio
import json
import socket

import pytest
from starlette.websockets import WebSocket
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

from shared.identity.keys import create_key
from tests.support.billing import APP, bearer, token
from tests.support.world import eventually


def open_socket(url, credential=None, query="", **options):
    options.setdefault("additional_headers", bearer(credential or token()))
    return connect(f"{str(url).rstrip('/').replace('http', 'ws')}/api/ws{query}", proxy=None, **options)


async def receive(client):
    return json.loads(await asyncio.wait_for(client.recv(), 10))


async def balance_reaches(client, balance):
    while (await receive(client)).get("credit_balance") != balance:
        pass


async def close_reason(client):
    with pytest.raises(ConnectionClosed) as closed:
        await balance_reaches(client, "never")
    return closed.value.rcvd.code, closed.value.rcvd.reason


async def test_changes_from_any_process_reach_clients_on_every_process(world):
    other_api, worker = await world.another_api(), await world.another_runtime()
    async with (
        open_socket(world.url) as one,
        open_socket(other_api.base_url) as two,
        open_socket(world.url, token("u2")) as stranger,
    ):
        balance = (await world.get("/api/v1/credits/balance")).json()
        assert await receive(one) == await receive(two) == {"type": "balance", **balance}
        world.stripe.pay(session := await world.checkout())
        await world.deliver(runtime=worker)
        record = (await world.get(f"/api/payments/session/{session}")).json()
        for client in (one, two):
            await balance_reaches(client, "100")
            assert await receive(client) == {"type": "payment", **record}
        await world.hold(30)
        assert [(await receive(client))["credit_available"] for client in (one, two)] == ["70", "70"]
        await world.give(1, user_id="u2")
        assert [(await receive(stranger))["credit_balance"] for _ in range(2)] == ["0", "1"]
        await eventually(lambda: world.pool.get_idle_size() == world.pool.get_size())


async def test_a_browser_connects_by_cookie_from_an_allowed_origin_or_by_subprotocol(world):
    cookie = {"Cookie": f"session={token()}"}
    for options in (
        {"additional_headers": cookie, "origin": APP},
        {"additional_headers": {}, "subprotocols": ["bearer", token()]},
    ):
        async with open_socket(world.url, **options) as client:
            assert (await receive(client))["user_id"] == "u1"
    with pytest.raises(InvalidStatus, match="403"):
        await open_socket(world.url, additional_headers=cookie, origin="https://evil.example")


async def test_a_socket_closes_when_its_token_expires(world):
    async with open_socket(world.url, token(lifetime_s=2)) as client:
        assert await close_reason(client) == (1008, "token_expired")


async def test_a_socket_closes_when_its_key_is_revoked_or_its_member_removed(world):
    key, secret = await create_key(world.pool, "cdk_", "user", "u1")
    await world.as_admin("PUT", "/api/v1/admin/orgs/7/members/u1")
    url = (await world.another_api()).base_url
    async with open_socket(url, secret) as keyed, open_socket(url, query="?orgId=7") as member:
        assert (await receive(member))["org_id"] == 7
        await receive(keyed)
        await world.as_admin("DELETE", f"/api/v1/admin/keys/{key.id}")
        await world.as_admin("DELETE", "/api/v1/admin/orgs/7/members/u1")
        assert [await close_reason(keyed), await close_reason(member)] == [
            (1008, "invalid_key"),
            (1008, "not_a_member"),
        ]


async def test_after_redis_comes_back_clients_get_what_they_missed(world, stores):
    async with open_socket(world.url) as client:
        await receive(client)
        stores.valkey.stop()
        try:
            await world.give(5)
            await world.runtime.announcer.close()
        finally:
            stores.valkey.start()
        await balance_reaches(client, "5")


async def test_a_client_that_stops_reading_is_dropped_and_holds_nobody_up(world, monkeypatch):
    monkeypatch.setattr("services.api.routes.websocket._SEND_TIMEOUT_S", 0.2)
    monkeypatch.setattr(
        "services.api.routes.websocket.encode_json", lambda message: json.dumps(message).encode().ljust(500_000)
    )
    close, reasons = WebSocket.close, []
    monkeypatch.setattr(
        WebSocket, "close", lambda self, code, reason: reasons.append(reason) or close(self, code, reason)
    )
    narrow = socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    narrow.connect(("127.0.0.1", world.http.base_url.port))
    async with open_socket(world.url, sock=narrow) as slow, open_socket(world.url) as quick:
        slow.transport.pause_reading()
        for balance in range(1, 41):
            await world.give(1)
            await balance_reaches(quick, str(balance))
        await eventually(lambda: reasons == ["too_slow"])
        slow.transport.resume_reading()
        with pytest.raises(ConnectionClosed):
            await balance_reaches(slow, "40")
