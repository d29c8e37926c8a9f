import asyncio

import pytest
from msgspec.structs import replace

from shared.admin.audit import audit
from shared.catalog.model import Allowance
from tests.api.test_websocket import open_socket, receive
from tests.console.test_console import sign_in
from tests.support.billing import DAY, HOUR, bearer, token
from tests.support.world import holding
from workers.jobs import expire_credits

HAS_ALLOWANCE = True
BALANCE = "/api/v1/credits/balance"


async def seen(world, http=None, **query):
    answer = await (http or world.http).get(
        BALANCE, params=query, headers=bearer(world.service_key if query else token())
    )
    return answer.raise_for_status().json()["credit_balance"]


async def under(world, **terms):
    return await world.another_api(catalog=replace(world.runtime.catalog, allowance=Allowance(**terms)))


async def test_it_lasts_to_the_end_of_its_month_and_missed_months_are_not_made_up(world):
    await world.spend(30)
    assert await world.grants() == [("70", "2037-02-01T00:00:00Z")]
    await world.advance(12 * HOUR - 1)
    assert await seen(world) == "70"
    await world.advance(1)
    assert await world.grants() == [("100", "2037-03-01T00:00:00Z")]
    await world.advance(320 * DAY)
    assert await world.grants() == [("100", "2038-01-01T00:00:00Z")]
    history = (await world.get("/api/v1/credits/history", type="bonus")).json()["transactions"]
    assert [entry["description"] for entry in history] == [
        f"Free credits for 2037-{month}" for month in (12, "02", "01")
    ]


async def test_first_requests_to_several_processes_at_once_bring_one(world):
    apis = [world.http, await world.another_api(), await world.another_api()]
    for _ in range(2):
        reads = [seen(world, http) for http in apis * 8]
        spends = [world.as_service("/spend", {"user_id": "u1", "amount": 1}, http=http) for http in apis * 8]
        await asyncio.gather(*reads, *spends)
        assert await seen(world) == "76"
        await world.advance(DAY)


@pytest.mark.parametrize(
    ("path", "body", "status"),
    [
        ("/spend", {"user_id": "u1", "amount": 101}, 402),
        ("/holds", {"user_id": "u1", "amount": 100}, 201),
        ("/check", {"user_id": "u1", "amount": 100}, 200),
        ("/spend/batch", {"items": [{"idempotency_key": "k", "user_id": "u1", "amount": 500}]}, 200),
    ],
)
async def test_any_first_use_brings_it(world, path, body, status):
    assert (await world.as_service(path, body)).status_code == status
    assert await world.entries() == [("bonus", "100")]


async def test_a_socket_shows_it_on_connect(world):
    async with open_socket(world.url) as socket:
        assert (await receive(socket))["credit_balance"] == "100"


async def test_no_operator_webhook_or_sweep_posts_it(world):
    await world.give(5, expires_in_s=60)
    world.stripe.buy(10)
    await world.advance(DAY)
    await expire_credits(world.runtime)
    await sign_in(world)
    for page in ("/account?id=user:u1", "/account?id=user:u2", "/accounts", "/ledger.csv"):
        (await world.http.get(f"/console{page}")).raise_for_status()
    assert (await audit(world.pool)).accounts == 1
    assert sorted(await world.entries()) == [("bonus", "5"), ("expiration", "-5"), ("purchase", "10")]


async def test_subscribing_and_cancelling_gains_none(world):
    await world.advance(DAY)
    await world.spend(100)
    for _ in range(2):
        subscription = await world.subscribed()
        await seen(world)
        world.stripe.cancel(subscription, at_period_end=False)
        await world.deliver()
        await seen(world)
    assert [entry for entry in await world.entries() if entry[0] == "bonus"] == [("bonus", "100")]


async def test_a_subscriber_gets_none_until_the_subscription_ends(world):
    subscription = await world.subscribed()
    async with holding(world):  # nor does a subscriber's read lock anything
        assert await seen(world) == "1000"
    assert (await world.spend(1))["balance_after"] == "999"
    world.stripe.cancel(subscription, at_period_end=False)
    await world.deliver()
    assert await seen(world) == "1099"


async def test_a_subscription_that_was_never_paid_does_not_count(world):
    subscription = await world.subscribed(pay={"debit": True})
    world.stripe.settle_debit(subscription, succeeded=False)
    await world.deliver()
    assert await seen(world) == "100"


async def test_organisations_get_it_only_if_the_catalog_says_so(world):
    assert await seen(world, orgId=7) == "0"
    assert await seen(world, await under(world, credits=20, organisations=True), orgId=7) == "20"


async def test_a_daily_one_begins_when_the_monthly_one_ends(world):
    await world.advance(27 * DAY)
    daily = await under(world, credits=3, every="day")
    assert (await seen(world), await seen(world, daily)) == ("100", "100")
    await world.advance(2 * DAY)
    assert await seen(world, daily) == "3"
    assert await world.grants() == [("3", "2037-03-02T00:00:00Z")]


async def test_it_pays_what_is_owed(world):
    await world.as_service("/spend", {"user_id": "u1", "amount": 130, "overdraw": True})
    await world.advance(DAY)
    assert (await seen(world), await world.standing()) == ("70", ("70", "0"))


async def test_a_closed_account_gets_none(world):
    await seen(world)
    await world.as_admin("POST", "/api/v1/admin/accounts/close", {"user_id": "u1"})
    await world.advance(DAY)
    assert await seen(world) == "0"
    await world.as_admin("POST", "/api/v1/admin/accounts/reopen", {"user_id": "u1"})
    assert await seen(world) == "100"
