"""The console and the demo shop in a real browser, against `creditd dev`."""

import asyncio
import os
import shutil
from contextlib import contextmanager

import asyncpg
import httpx2
import pytest
from playwright.sync_api import expect, sync_playwright

from services.receiver.webhook import WEBHOOK_PATH
from services.sandbox import encode, sign
from shared.config.environment import read_environment
from shared.recovery.marks import LOST_WRITES
from tests.support.billing import bearer
from tests.support.dev import dev_server
from tests.support.stores import wait_until

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = "<img src=x onerror=alert(1)>\"'&amp;</td><b id=injected>"

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="no Chromium on PATH or in $CHROMIUM")
expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def dev(tmp_path_factory):
    with dev_server(tmp_path_factory.mktemp("dev")) as server:
        yield server


@contextmanager
def browsing(dev):
    """A page on which no script may fail or alert, no policy be broken, and no other host be asked."""
    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])
        page = browser.new_page(base_url=dev.url)
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog), dialog.dismiss()))
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        page.on("request", lambda request: request.url.startswith(dev.url) or faults.append(request.url))
        yield page
        browser.close()
    assert faults == []


def sign_in(page, dev):
    page.goto("/console")
    page.get_by_label("Admin key").fill(dev.variables["ADMIN_KEY"])
    page.get_by_role("button", name="Sign in").click()
    expect(page.get_by_role("link", name="Overview")).to_be_visible()


def assert_plain_text_that_fits_a_phone(page):
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375, page.url
    assert page.locator("#injected, img[src=x]").count() == 0


def test_in_the_shop_a_buyer_pays_spends_subscribes_and_is_refunded_and_sees_it_live(dev):
    with browsing(dev) as page:
        page.goto("/")
        balance = page.locator("#balance")
        expect(balance).to_have_text("100")
        page.get_by_role("button", name="Buy for $60.00").click()
        page.locator("button.primary").click()
        expect(page.get_by_text("Thank you. 500 credits were added.")).to_be_visible()
        expect(balance).to_have_text("600")

        page.get_by_label("Report title").fill(MARKUP)
        page.get_by_role("button", name="Make a report").click()
        expect(balance).to_have_text("587.5")
        expect(page.locator("#history")).to_contain_text(MARKUP)
        page.get_by_role("button", name="Refund").first.click()
        expect(balance).to_have_text("87.5")

        page.get_by_role("button", name="$4.99 a month").click()
        page.locator("button.primary").click()
        expect(balance).to_have_text("1087.5")
        expect(page.get_by_text("Starter (active)")).to_be_visible()
        page.get_by_role("button", name="Ask").click()
        expect(page.locator("#history")).to_contain_text("5 input tokens · 8 output tokens")
        expect(balance).to_have_text("1086.76")
        assert_plain_text_that_fits_a_phone(page)
        page.get_by_role("button", name="Manage billing").click()
        page.wait_for_url("**/sandbox/portal/*")


def test_in_the_shop_a_card_is_saved_a_low_balance_is_topped_up_and_the_backend_is_told(tmp_path):
    with dev_server(tmp_path) as dev, browsing(dev) as page:
        page.goto("/")
        page.get_by_role("button", name="Turn on").click()
        expect(page.get_by_text("whenever your balance is below 50 credits")).to_be_visible()
        page.locator("button.primary").click()
        expect(page.locator("#top-up h3")).to_have_text("On")
        for _ in range(5):
            page.get_by_role("button", name="Make a report").click()
        expect(page.locator("#balance")).to_have_text("137.5")
        for kind in ("balance.low", "balance.restored", "payment.completed"):
            expect(page.locator("#notifications")).to_contain_text(kind)
        page.get_by_role("button", name="Refund").first.click()
        expect(page.locator("#notifications")).to_contain_text("credits.reversed")
        assert_plain_text_that_fits_a_phone(page)
        page.get_by_role("button", name="Turn off").click()
        expect(page.locator("#top-up h3")).to_have_text("Off")


def test_in_the_console_an_operator_finds_an_account_adjusts_it_and_replays_an_event(dev):
    marks = {"creditd_account": f"user:{MARKUP}", "creditd_credits": "40"}
    session = {
        "id": "cs_1",
        "mode": "payment",
        "payment_status": "paid",
        "amount_total": 400,
        "currency": "usd",
        "metadata": marks,
    }
    secret = read_environment(dev.folder / ".creditd/env")["STRIPE_WEBHOOK_SECRET"]
    with httpx2.Client(base_url=dev.url, trust_env=False) as http:
        for event_id, found in (
            ("evt_good", session),
            ("evt_bad", session | {"metadata": {"creditd_account": MARKUP}}),
        ):
            body = encode(
                {"id": event_id, "type": "checkout.session.completed", "created": 1, "data": {"object": found}}
            )
            http.post(WEBHOOK_PATH, content=body, headers={"Stripe-Signature": sign(body, secret)}).raise_for_status()
        wait_until(
            lambda: http.get("/api/v1/admin/events/evt_bad", headers=bearer(dev.variables["ADMIN_KEY"])).is_success
        )

    with browsing(dev) as page:
        sign_in(page, dev)
        expect(page.locator(".figure.alarm")).to_contain_text("Dead1")
        expect(page.locator(".bought rect:last-of-type")).to_have_attribute("height", "100")
        assert page.evaluate("document.cookie") == ""

        page.get_by_label("Search accounts").fill("<img")
        page.keyboard.press("Enter")
        expect(page.locator("h1")).to_have_text(f"user:{MARKUP}")
        page.get_by_label("Type").select_option("adjustment")
        page.get_by_label("Credits").fill("-15")
        page.get_by_label("Description").fill(MARKUP)
        page.get_by_role("button", name="Post entry").click()
        expect(page.locator(".figure").first).to_contain_text("25")
        with page.expect_download() as download:
            page.get_by_text("Export as CSV").click()
        assert len(download.value.path().read_text().splitlines()) == 3
        assert_plain_text_that_fits_a_phone(page)
        page.get_by_text("evt_good").click()
        expect(page.locator("pre")).to_contain_text("onerror")

        page.goto("/console/event?id=evt_bad")
        page.get_by_role("button", name="Replay").click()
        expect(page.locator("dl")).to_contain_text("attempt 2")
        for path in ("/console/event?id=evt_bad", "/console", "/console/events", "/console/accounts", "/docs"):
            page.goto(path)
            assert_plain_text_that_fits_a_phone(page)


def test_in_the_console_enter_asks_before_a_slip_and_no_balance_wraps_on_a_phone(dev):
    with browsing(dev) as page:
        page.set_viewport_size({"width": 320, "height": 700})
        sign_in(page, dev)
        page.goto("/console/account?id=user:nobody")
        for amount, available in (("1000000000", "1,000,000,000"), ("999999999.999999", "1,999,999,999.999999")):
            page.get_by_label("Description").fill(MARKUP)
            page.get_by_label("Credits").fill(amount)
            page.keyboard.press("Enter")
            expect(page.locator("h1")).to_contain_text("credits to user:nobody?")
            page.keyboard.press("Enter")
            page.get_by_role("button", name="Post entry").click()
            balance = page.locator(".figure b").first
            expect(balance).to_have_text(available)
            assert balance.evaluate("b => [b.scrollWidth <= b.clientWidth, b.clientHeight]") == [True, 32]

        page.get_by_role("link", name="Keys").click()
        page.get_by_label("Name").fill(MARKUP)
        page.get_by_role("button", name="Create key").click()
        headers = bearer(page.locator(".secret").inner_text()) | {"Idempotency-Key": "1"}
        spend = {"user_id": "nobody", "amount": "5", "description": MARKUP, "feature": MARKUP, "reference_id": MARKUP}
        assert page.request.post("/api/v1/credits/spend", data=spend, headers=headers).ok
        page.goto("/console/account?id=user:nobody")
        for button, confirm in (("Undo…", "Undo"), ("Close this account…", "Close account")):
            page.get_by_role("button", name=button).click()
            assert_plain_text_that_fits_a_phone(page)
            page.get_by_role("button", name=confirm, exact=True).click()
        expect(page.get_by_text("This account was closed")).to_be_visible()
        for section in ("Overview", "Money", "Notifications", "Keys", "Log"):
            page.get_by_role("link", name=section, exact=True).click()
            assert_plain_text_that_fits_a_phone(page)
        expect(page.locator("tbody tr").first).to_contain_text("Close")


def test_in_the_console_a_closing_that_stripe_fails_outlasts_a_lost_answer_a_double_click_and_back(tmp_path):
    def lose_the_answer(route):
        route.fetch(max_redirects=0)
        route.abort()

    with dev_server(tmp_path) as dev, browsing(dev) as page:
        page.goto("/")
        page.get_by_role("button", name="$4.99 a month").click()
        page.locator("button.primary").click()
        expect(page.get_by_text("Starter (active)")).to_be_visible()
        assert page.request.post("/sandbox/control/fail_next", data={"count": 999, "path": "/v1/subscriptions"}).ok
        sign_in(page, dev)
        page.goto("/console/account?id=user:demo")
        page.get_by_role("button", name="Close this account…").click()
        page.route("**/console/close?*", lose_the_answer, times=1)
        with page.expect_event("load", lambda _: page.url.startswith("chrome-error:")):
            page.get_by_role("button", name="Close account").click()

        unfinished = page.get_by_text("Closing this account is not finished at Stripe.")
        page.goto("/console/account?id=user:demo")
        expect(unfinished).to_be_visible()
        page.get_by_role("button", name="Close it again…").click()
        page.get_by_role("button", name="Close account").dblclick()
        expect(unfinished).to_be_visible()
        expect(page.get_by_text("The sandbox was told to fail")).to_be_visible()
        assert_plain_text_that_fits_a_phone(page)
        page.go_back()
        expect(page.get_by_text("It is closed in creditd, but not yet at Stripe.")).to_be_visible()

        page.get_by_role("link", name="Overview").click()
        expect(page.get_by_role("heading", name="Steps at Stripe that have failed")).to_be_visible()
        assert_plain_text_that_fits_a_phone(page)
        page.get_by_role("link", name="user:demo").click()
        expect(unfinished).to_be_visible()


def test_in_the_console_lost_writes_are_the_first_thing_on_a_phone(tmp_path):
    async def lose_writes(url):
        connection = await asyncpg.connect(url)
        await connection.execute("UPDATE installation SET write_mark = 0")
        await connection.close()

    with dev_server(tmp_path) as dev:
        asyncio.run(lose_writes(read_environment(dev.folder / ".creditd/env")["DATABASE_URL"]))
        with browsing(dev) as page:
            sign_in(page, dev)
            wait_until(lambda: LOST_WRITES in page.reload().text())
            assert_plain_text_that_fits_a_phone(page)
            expect(page.get_by_role("alert")).to_be_in_viewport()
            expect(page.get_by_role("alert")).to_contain_text("Run creditd recover.")


def test_on_a_phone_the_reference_keeps_its_navigation_in_reach_and_links_open_what_they_name(dev):
    with browsing(dev) as page:
        page.set_viewport_size({"width": 375, "height": 700})
        page.goto("/docs")
        page.get_by_role("link", name="Admin").click()
        expect(page.get_by_role("heading", name="Admin")).to_be_in_viewport()
        page.get_by_role("link", name="Spending").click()
        page.get_by_text("/api/v1/credits/spend", exact=True).click()
        page.locator("#spend").get_by_role("link", name="insufficient_credits").click()
        expect(page.get_by_role("cell", name="there are only")).to_be_in_viewport()
        assert_plain_text_that_fits_a_phone(page)
