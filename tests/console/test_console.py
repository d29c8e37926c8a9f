import csv
import io
import re

import pytest

from shared.admin.export import inert
from shared.identity.keys import find_keys, revoke_key
from tests.support.billing import DAY, bearer

PAGES = ["", "/accounts", "/account?id=user:u1", "/events", "/event?id=evt_1", "/ledger.csv"]
PAGES += ["/money", "/report.csv", "/keys", "/log", "/notifications", "/notification?id=1"]


async def fields_of(world, path):
    return dict(re.findall(r'type="hidden" name="(csrf|once)" value="(\w+)"', (await world.http.get(path)).text))


async def sign_in(world, key=None):
    form = await fields_of(world, "/console/sign-in") | {"key": key or world.admin_key}
    return await world.http.post("/console/sign-in", data=form)


async def locations(world, **options):
    return {(await world.http.get(f"/console{page}", **options)).headers.get("location") for page in PAGES}


async def test_only_an_admin_key_signs_in_and_only_until_it_is_revoked(world):
    assert await locations(world) == await locations(world, headers=bearer(world.admin_key)) == {"/console/sign-in"}
    assert (await sign_in(world, world.service_key)).status_code == 401
    before = world.http.cookies["creditd_console"]
    cookie = (await sign_in(world)).headers["set-cookie"]
    assert all(part in cookie for part in ("HttpOnly", "SameSite=strict", "Path=/console"))
    assert before not in cookie
    assert world.admin_key not in cookie
    assert await locations(world) == {None}
    session = world.http.cookies["creditd_console"]
    for headers in ({"Cookie": f"creditd_console={session}; session={session}"}, bearer(session)):
        assert (await world.http.get("/api/v1/admin/keys", headers=headers)).status_code == 401
    await revoke_key(world.pool, (await find_keys(world.pool, [world.admin_key]))[0].id)
    assert await locations(world) == {"/console/sign-in"}


async def test_signing_out_ends_the_session(world):
    await sign_in(world)
    await world.http.post("/console/sign-out", data=await fields_of(world, "/console"))
    assert await locations(world) == {"/console/sign-in"}


async def test_a_form_needs_its_token_and_posts_once_however_often_it_is_sent(world):
    await sign_in(world)
    page = "/console/account?id=user:u1"
    form = await fields_of(world, page) | {
        "type": "bonus",
        "amount": "12.5",
        "description": "Sorry",
        "expires": "2040-01-01",
        "confirmed": "yes",
    }
    assert (await world.http.post(page, data=form | {"csrf": "é"})).status_code == 403
    assert (await world.http.post(page, data=form, headers={"Sec-Fetch-Site": "same-site"})).status_code == 403
    refused = await world.http.post(page, data=form | {"amount": "1e3"})
    assert (refused.status_code, "plain decimal" in refused.text, 'value="Sorry"' in refused.text) == (400, True, True)
    assert [(await world.http.post(page, data=form)).status_code for _ in range(2)] == [303, 303]
    assert await world.grants() == [("12.5", "2040-01-01T00:00:00Z")]
    assert refused.headers["content-security-policy"].startswith("default-src 'none'")


async def test_an_amount_is_read_as_the_console_prints_it_and_a_decimal_comma_is_refused(world):
    async def post(amount):
        page = "/console/account?id=org:acme"
        form = await fields_of(world, page) | {"type": "adjustment", "amount": amount, "description": "By hand"}
        return await world.http.post(page, data=form | {"confirmed": "yes"})

    await sign_in(world)
    for amount in ("1,5", "1,50", "0,500", "1,0000", "1.000,5", ",100", "1000,000"):
        refused = await post(amount)
        assert (refused.status_code, "only group thousands" in refused.text) == (400, True)
    assert [(await post(amount)).status_code for amount in ("1,000", " +1,234,567.5 ", "-1,000")] == [303] * 3
    assert [amount for _, amount in await world.entries("org:acme")] == ["1000", "1234567.5", "-1000"]


async def test_an_account_is_found_by_any_id(world):
    session = await world.checkout("someone")
    payment = world.stripe.pay(session)
    subscription = world.stripe.subscribe(account="user:someone")
    invoice = world.stripe.retrieve(subscription)["latest_invoice"]
    ids = [session, payment, world.stripe.refund(payment), world.stripe.dispute(payment), subscription, invoice]
    ids += [world.stripe.retrieve(session)["customer"], world.stripe.events[-2]["id"], "some", "user:someone"]
    await world.deliver()
    await world.give(1, org_id=42)
    await sign_in(world)
    for text, account in [*((text, "user%3Asomeone") for text in ids), ("42", "org%3A42"), ("user:new", "user%3Anew")]:
        assert (await world.http.get("/console/accounts", params={"q": text})).headers["location"].endswith(account), (
            text
        )
    for text in ("%", "\x00", "' OR 1=1 --"):
        assert "No account" in (await world.http.get("/console/accounts", params={"q": text})).text


async def test_the_account_page_explains_missing_credits_and_can_fetch_them(world):
    world.stripe.subscribe("price_unlisted")
    await world.deliver()
    world.stripe.pay(session := await world.checkout())
    await sign_in(world)
    page = (await world.http.get("/console/account?id=user:u1")).text
    assert ("no plan with the price price_unlisted" in page, "Ask Stripe" in page) == (True, True)
    await world.http.post("/console/check-payment", data=await fields_of(world, "/console") | {"session": session})
    assert await world.balance() == "100"


async def test_the_export_has_every_entry_and_no_formula(world, monkeypatch):
    monkeypatch.setattr("shared.admin.export._PAGE", 2)
    await world.give(10)
    await world.give(1, org_id=1)
    texts = ["=1+1", 'plain, with "quotes"\nand lines', "@SUM(A1)", "-2+3"]
    for text in texts:
        await world.as_service("/spend", {"user_id": "u1", "amount": "0.5", "description": text, "reference_id": text})
    await sign_in(world)
    rows = list(csv.DictReader(io.StringIO((await world.http.get("/console/ledger.csv")).text)))
    assert [row["amount"] for row in rows] == ["1", "10", "-0.5", "-0.5", "-0.5", "-0.5"]
    assert (
        [row["description"] for row in rows[2:]]
        == [row["reference_id"] for row in rows[2:]]
        == ["'=1+1", texts[1], "'@SUM(A1)", "'-2+3"]
    )
    assert len((await world.http.get("/console/ledger.csv?id=org:1")).text.splitlines()) == 2


@pytest.mark.parametrize("text", ["+1", "\t=1", "\r=1", "  =1", "\ufeff=1", "\N{FULLWIDTH EQUALS SIGN}1"], ids=ascii)
def test_a_disguised_formula_is_made_inert(text):
    assert inert(text) == f"'{text}"


async def test_the_export_takes_dates(world, monkeypatch):
    monkeypatch.setattr("shared.admin.export._PAGE", 2)
    for day in range(1, 7):  # from 31 January
        for user in ("u1", "u2", "u3"):
            await world.give(day, user_id=user)
        world.clock.advance(DAY)
    await sign_in(world)

    async def exported(query):
        rows = csv.DictReader(io.StringIO((await world.http.get(f"/console/ledger.csv?{query}")).text))
        return " ".join(row["account"][-1] + row["amount"] for row in rows)

    assert await exported("from=2037-02-02&to=2037-02-03") == "13 14 23 24 33 34"
    assert await exported("id=user:u2&to=2037-01-31&from=") == "21"
    assert await exported("from=2037-02-05&to=9999-12-31") == "16 26 36"
    assert await exported("from=0001-01-01&to=2037-01-30") == ""
    for query in ("from=2037-02-30", "from=2037-02-02&to=2037-02-01"):
        assert (await world.http.get(f"/console/ledger.csv?{query}")).status_code == 400
