import asyncio
import json

import pytest

from services.api.app import OPERATIONS
from services.api.auth import Access
from shared.admin.log import Operator
from shared.core.errors import Invalid
from tests.support.cluster import creditd
from tests.support.world import only


async def lines(world, query=""):
    """Oldest first."""
    return (await world.as_admin("GET", f"/api/v1/admin/log?{query}")).json()["lines"][::-1]


async def test_every_admin_route_that_writes_leaves_a_line(world):
    world.stripe.buy()
    await world.deliver()
    user, member = {"user_id": "u1"}, "/orgs/acme/members/u1"
    requests = [
        ("POST", "/grants", user | {"type": "bonus", "amount": "2.5", "description": "Sorry"}),
        ("PUT", "/customers/cus_old", {"user_id": "u2"}),
        ("PUT", member, {"billing": True}),
        ("DELETE", member, None),
        ("POST", "/keys", user | {"role": "user", "name": "Laptop"}),
        ("DELETE", "/keys/3", None),
        ("POST", f"/events/{only(world.stripe.events, 'checkout.session.completed')[0]['id']}/replay", None),
        ("POST", "/accounts/close", user),
        ("POST", "/accounts/reopen", user),
    ]
    assert len(requests) == sum(each.access is Access.ADMIN and each.method != "GET" for each in OPERATIONS)
    for method, path, body in requests:
        (await world.as_admin(method, f"/api/v1/admin{path}", body)).raise_for_status()
    found = await lines(world)
    assert {(line["via"], line["operator"], line["finished"]) for line in found} == {
        ("api", f"{world.admin_key[:8]}…", True)
    }
    assert [(line["action"], line["account"], line["detail"]) for line in found[:6]] == [
        ("grant", "user:u1", "bonus of 2.5: Sorry"),
        ("link_customer", "user:u2", "cus_old"),
        ("add_member", "org:acme", "user:u1, with billing"),
        ("remove_member", "org:acme", "user:u1"),
        ("create_key", "user:u1", "user key 3: Laptop"),
        ("revoke_key", "user:u1", "user key 3: Laptop"),
    ]
    assert [line["action"] for line in found[6:]] == ["replay_event", "close", "reopen"]
    assert await lines(world, f"account=org:acme&before={found[3]['id']}") == [found[2]]


async def test_a_repeat_a_refusal_and_the_apps_own_undo_leave_none(world):
    grant = {"user_id": "u1", "type": "adjustment", "description": "By hand"}
    for key, amount, status in (("a", -5, 402), ("a", 5, 200), ("a", 5, 200), ("a", 6, 409)):
        answer = await world.as_admin("POST", "/api/v1/admin/grants", grant | {"amount": amount}, key)
        assert answer.status_code == status
    path, some = f"/spends/{(await world.spend(4))['id']}/undo", {"user_id": "u1", "amount": 1}
    await world.as_service(path, some)
    await world.as_admin("POST", f"/api/v1/credits{path}", some)
    assert [line["detail"][:15] for line in await lines(world)] == ["adjustment of 5", f"1 of spend {path[8:12]}"]


async def test_what_fails_halfway_stays_as_unfinished(world):
    await world.subscribed()
    world.stripe.fail_next(100, 500)
    assert (await world.as_admin("POST", "/api/v1/admin/accounts/close", {"user_id": "u1"})).status_code == 502
    assert [(line["action"], line["finished"]) for line in await lines(world)] == [("close", False)]


async def test_a_command_is_logged_under_its_login(live_world):
    def run(*arguments):
        return asyncio.to_thread(creditd, *arguments, env=live_world.environment | {"SUDO_USER": "deploy"})

    secret = (await run("keys", "create", "--role", "admin", "--name", "On call\x1b[31m")).stdout.strip()
    await run("catch-up", "--since", "1h")
    table, listed = (await run("log")).stdout, json.loads((await run("log", "--json")).stdout)
    assert [(line["via"], line["operator"], line["action"]) for line in listed] == [
        ("command", "deploy", "catch_up"),
        ("command", "deploy", "create_key"),
    ]
    assert ("On call" in table, "\x1b" in table, secret in table) == (True, False, False)


async def test_a_shared_line_names_whoever_finished_it(world):
    day, night = (Operator(world.pool, "command", login=name) for name in ("day", "night"))
    with pytest.raises(TimeoutError):
        async with day.does("grant", detail="5", once="a"):
            raise TimeoutError
    async with night.does("grant", detail="5000", once="a"):
        pass
    refused = day.does("grant", detail="6", once="b")
    await refused.__aenter__()
    async with night.does("grant", detail="6000", once="b"):
        await refused.__aexit__(Invalid, Invalid("invalid_amount", ""), None)
    assert [(n["operator"], n["detail"], n["finished"]) for n in await lines(world)] == [
        ("night", "5000", True),
        ("night", "6000", True),
    ]
