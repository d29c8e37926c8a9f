"""The questions that support and finance bring to the console."""

import re
from html import unescape

import pytest

from services.console import business
from shared.flows.reports import close_day
from shared.identity.keys import create_key, find_keys
from tests.console.test_console import fields_of, sign_in
from tests.support.backend import NOWHERE
from tests.support.billing import DAY, bearer, token
from tests.support.world import holding


@pytest.fixture(autouse=True)
async def _signed_in(world):
    await sign_in(world)


def words(answer):
    return " ".join(unescape(re.sub("<[^>]*>", " ", answer.text.partition("<main>")[2])).split())


async def read(world, path):
    return words((await world.http.get(f"/console{path}")).raise_for_status())


async def send(world, path, **form):
    return await world.http.post(f"/console{path}", data=await fields_of(world, "/console/keys") | form)


async def test_the_overview_leads_with_money_and_shows_usage_by_feature(world):
    world.stripe.refund(world.stripe.pay(await world.checkout()), 150)
    await world.deliver()
    await world.give(5, org_id=7)
    for account, amount, feature in (
        ({"user_id": "u1"}, 20, "chat"),
        ({"org_id": 7}, 4, "chat"),
        ({"user_id": "u1"}, 10, None),
    ):
        await world.as_service("/spend", account | {"amount": amount, "feature": feature})
    page = await read(world, "")
    figures = re.findall(r"(Sold|Refunded|Earned|Owed as credits) (\S+) USD", page)
    assert [amount for _, amount in figures] == ["15.00", "1.50", "4.50", "9.00"]
    assert "chat 24 2 With no feature 10 1" in page
    assert "Total 15.00 1.50 4.50 9.00 2037-01-31 15.00" in await read(world, "/money?from=2037-01-31")
    assert (await world.http.get("/console/report.csv")).text.splitlines()[-1] == "2037-01-31,1500,150,450,900"


async def test_an_overview_whose_money_is_slow_shows_the_rest_and_does_not_ask_again_at_once(world, monkeypatch):
    monkeypatch.setattr(business, "_MONEY_S", 1)
    async with holding(world, "LOCK TABLE closings"):
        assert "take too long" in await read(world, "")
    page = await read(world, "")
    assert ("take too long" in page, "Backlog" in page) == (True, True)


@pytest.mark.parametrize(("days", "owed"), [(1, "15.00 USD at the end of 2037-01-31"), (0, "unknown")])
async def test_an_overview_with_no_time_for_todays_liability_shows_the_last_closings(world, monkeypatch, days, owed):
    monkeypatch.setattr(business, "_MONEY_S", 3)
    world.stripe.pay(await world.checkout("u1"))
    await world.deliver()
    if days:
        await world.advance(days * DAY)
        await close_day(world.runtime)
    async with holding(world, "LOCK TABLE holds"):
        page = await read(world, "")
    assert ("Sold 15.00 USD" in page, "without today" in page, f"Owed as credits {owed}" in page) == (True, True, True)


async def test_an_account_is_found_by_the_apps_reference_or_by_an_address_that_has_not_paid_yet(world):
    await world.give(10)
    await world.spend(1)
    await world.as_service("/spend", {"user_id": "u1", "amount": 2, "reference_id": "job 7", "description": "Render"})
    await world.hold(3, reference_id="job 8")
    headers = bearer(token("u2", email="Buyer@example.com"))
    await world.http.post("/api/payments/checkout", json={"packId": "micro"}, headers=headers)

    async def found(text):
        return (
            (await world.http.get("/console/accounts", params={"q": text})).headers["location"].removeprefix("/console")
        )

    assert (await found("job 8"), await found("buyer@EXAMPLE.com")) == (
        "/account?id=user%3Au1",
        "/account?id=user%3Au2",
    )
    page = await read(world, await found("job 7"))
    assert ("Render" in page, "Credits spent" in page) == (True, False)


async def test_a_whole_id_never_leads_to_an_account_that_only_begins_with_it(world):
    await world.give(1, user_id="42")
    assert re.findall(r"user:\w+", await read(world, "/accounts?q=user:4")) == ["user:4", "user:42"]
    assert "never had credits" in words(await send(world, "/close?id=user:4"))
    assert (await send(world, "/check-payment", session="a/../b")).status_code == 400


async def test_the_list_is_paged_and_sorted(world):
    await world.pool.execute("INSERT INTO accounts (id) SELECT 'user:a' || n FROM generate_series(100, 159) AS n")
    for user, amount in (("a155", 9), ("b", 70), ("a101", 8)):
        await world.give(amount, user_id=user)

    async def listed(query):
        return re.findall(r"user:(\w+)", await read(world, f"/accounts?{query}"))

    assert await listed("") + await listed("page=2") == [*(f"a{n}" for n in range(100, 160)), "b"]
    assert (await listed("sort=balance"))[:4] == ["b", "a155", "a101", "a100"]
    assert (await listed("sort=last+entry"))[3] == "a100"
    assert (await listed("sort=balance&q=a15"))[:2] == ["a155", "a150"]
    assert ("Next" in await read(world, "/accounts"), "Next" in await read(world, "/accounts?page=2")) == (True, False)
    for page in ("0", "-1", "x", "2001", "9" * 30):
        assert (await world.http.get(f"/console/accounts?page={page}")).status_code == 400


@pytest.mark.settings(**NOWHERE)
@pytest.mark.catalog("[top_up]")
async def test_an_account_shows_its_holds_members_rule_notifications_and_links_into_stripe(world):
    await world.as_admin("PUT", "/api/v1/admin/orgs/acme/members/u1", {"billing": True})
    intent = world.stripe.pay(await world.checkout(packId="micro", orgId="acme"))
    subscription = await world.subscribed(account="org:acme")
    await world.hold(12, org_id="acme", description="Upscaling")
    rule = {"pack_id": "micro", "below": 20, "max_per_month": 3, "org_id": "acme"}
    await world.http.put("/api/v1/credits/top-up", json=rule, headers=bearer(token()))
    answer = await world.http.get("/console/account?id=org:acme")
    for text in (
        "Upscaling, by u1",
        "Members user:u1 billing",
        "Buy micro below 20 credits",
        "payment.completed pending",
    ):
        assert text in words(answer)
    links = re.findall(r'href="https://dashboard.stripe.com/test/(.+?)"', answer.text)
    assert ({f"payments/{intent}", f"subscriptions/{subscription}"} < set(links), len(links)) == (True, 4)
    assert "Member of org:acme billing" in await read(world, "/account?id=user:u1")


@pytest.mark.parametrize(
    ("account", "amount", "doubt"),
    [
        ("user:typo", "5", "does not exist yet"),
        ("user:u1", "1000000000", "more than 3,000 credits"),
        ("user:u1", "-3001", "more than 3,000 credits"),
        ("user:u1", "3000", None),
    ],
)
async def test_a_grant_that_looks_like_a_slip_is_confirmed_first(world, account, amount, doubt):
    await world.give(5000)
    before = await world.entries(account)
    answer = await send(world, f"/account?id={account}", type="adjustment", amount=amount, description='A "gift"')
    if doubt:
        assert (doubt in words(answer), await world.entries(account)) == (True, before)
        form = {
            name: unescape(value) for name, value in re.findall(r'"hidden" name="(\w+)" value="(.*?)"', answer.text)
        }
        for _ in range(2):
            await world.http.post(f"/console/account?id={account}", data=form)
    assert await world.entries(account) == [*before, ("adjustment", amount)]


async def test_a_spend_is_undone_in_part_and_never_beyond_its_cost(world):
    await world.give(100)
    path = f"/undo?id=user:u1&entry={(await world.spend(30))['id']}"
    assert ("Credits to return, of 30" in words(await send(world, path)), await world.balance()) == (True, "70")
    for amount, status in (("10", 303), ("21", 409), ("-1", 400), ("", 400)):
        assert (await send(world, path, confirmed="yes", amount=amount)).status_code == status
    assert (await world.balance(), "10 undone" in await read(world, "/account?id=user:u1")) == ("80", True)
    await send(world, path, confirmed="yes", amount="20")
    assert "Undo…" not in await read(world, "/account?id=user:u1")


async def test_an_account_is_closed_after_a_warning_and_reopened(world):
    await world.subscribed()
    warning = words(await send(world, "/close?id=user:u1"))
    assert ("1,000 credits expire" in warning, "basic subscription ends" in warning, await world.balance()) == (
        True,
        True,
        "1000",
    )
    await send(world, "/close?id=user:u1", confirmed="yes")
    assert (await world.balance(), (await world.subscription())["hasSubscription"]) == ("0", False)
    await send(world, "/reopen?id=user:u1")
    assert "was closed" not in await read(world, "/account?id=user:u1")


async def test_a_key_is_shown_once_and_revoked_after_a_question(world):
    form = await fields_of(world, "/console/keys") | {"name": "Backend", "role": "service"}
    first, again = [await world.http.post("/console/keys", data=form) for _ in range(2)]
    [secret] = re.findall(
        "cdk_[0-9a-f]{64}", first.text + again.text + await read(world, "/keys") + await read(world, "/log")
    )
    [key] = await find_keys(world.pool, [secret])
    assert (again.status_code, (await send(world, "/keys", name="No user", role="user")).status_code) == (409, 400)
    assert "Revoke Backend?" in words(await send(world, f"/revoke?id={key.id}"))
    assert await find_keys(world.pool, [secret]) == [key]
    await send(world, f"/revoke?id={key.id}", confirmed="yes")
    assert await find_keys(world.pool, [secret]) == [None]


@pytest.mark.settings(**NOWHERE)
async def test_notifications_are_listed_read_and_sent_again(world):
    for _ in range(51):
        await world.give(1)
    await world.pool.execute(
        "UPDATE notifications SET status = 'failed', due_at = NULL, error = 'answered 500' WHERE sequence < 3"
    )
    assert [
        (await read(world, f"/notifications?{query}")).count("credits.granted")
        for query in ("", "page=2", "status=failed")
    ] == [50, 1, 2]
    assert "has not taken some notifications" in await read(world, "")
    path = f"/notification?id={await world.pool.fetchval('SELECT id FROM notifications WHERE sequence = 1')}"
    assert '"sequence": 1' in await read(world, path)
    await send(world, path)
    assert "Given up: 1." in await read(world, "/notifications")
    await send(world, "/notification")
    assert "No notifications" in await read(world, "/notifications?status=failed")


async def test_the_log_names_the_key_that_was_used(world):
    _, secret = await create_key(world.pool, "cdk_", "admin", name="Night shift")
    await sign_in(world, secret)
    await send(world, "/account?id=user:u1", type="bonus", amount="5", description="Sorry", confirmed="yes")
    for path in ("/log", "/account?id=user:u1"):
        assert "Grant bonus of 5: Sorry Night shift console" in await read(world, path)
