"""Setting a rule, consenting to it, and ending it."""

import asyncio
from pathlib import Path

import pytest
from msgspec.structs import replace

from shared.catalog.loading import load_catalog
from shared.catalog.model import CheckoutTerms
from shared.core.errors import ConfigError
from shared.flows.topups import asking, consent
from shared.gateway.top_up_invoices import TopUpInvoices
from tests.support.backend import told
from tests.support.billing import APP, DAY, HOUR, write_catalog
from tests.support.top_ups import RULE, SETTINGS, Topper, session_at
from tests.support.world import eventually

pytestmark = [pytest.mark.settings(**SETTINGS), pytest.mark.catalog("[top_up]")]


async def test_nothing_is_charged_before_consent_and_no_subscriptions_card_is_borrowed(world):
    ann = Topper(world)
    assert (await ann.ask("GET")).json()["code"] == "no_top_up"
    world.stripe.pay((await world.post("/api/v1/subscriptions/checkout", {"plan": "basic"})).json()["sessionId"])
    await world.deliver()
    rule = await ann.put(success_url=f"{APP}/saved")
    shown = {"used_this_month": 0, "status": "needs_card", "reason": None, "when_short": False, "problem": None}
    assert rule == RULE | shown | {"url": rule["url"]}
    assert await ann.put(success_url=f"{APP}/saved") == rule
    page = (await world.http.get(rule["url"])).text
    assert [
        words
        for words in ("15.00 USD for Micro (100 credits)", "below 50 credits", "at most 3 times")
        if words not in page
    ] == []
    await ann.spend(1000)
    await ann.work(HOUR)
    assert (ann.invoices, await world.balance()) == ([], "0")

    await ann.save_card(rule["url"])
    await ann.work()
    assert (await ann.state(), await world.balance()) == (("active", None), "100")
    assert "15.00 USD for Micro" in await world.pool.fetchval("SELECT consent ->> 'text' FROM top_ups")


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"pack_id": "mega"}, "unknown_pack"),
        ({"below": "0"}, "invalid_amount"),
        ({"below": "lots"}, "invalid_amount"),
        ({"max_per_month": 11}, "invalid_body"),
        ({"max_per_month": 0}, "invalid_body"),
        ({"team": "acme"}, "invalid_body"),
        ({"success_url": "https://evil.example"}, "url_not_allowed"),
        ({"org_id": "acme"}, "not_a_member"),
    ],
)
async def test_a_bad_rule_leaves_the_old_one(ann, changes, code):
    before = await ann.rule()
    assert ((await ann.ask("PUT", RULE | changes)).json()["code"], await ann.rule()) == (code, before)


@pytest.mark.catalog("")
async def test_it_is_off_until_the_catalog_has_it(world):
    assert (await Topper(world).ask("PUT", RULE)).json()["code"] == "top_up_not_offered"


def test_managed_payments_cannot_top_up(tmp_path):
    with pytest.raises(ConfigError, match='top_up cannot go with tax = "managed"'):
        load_catalog(Path(write_catalog(tmp_path, '[top_up]\n[checkout]\ntax = "managed"')))


@pytest.mark.parametrize(
    "more", [{"pack_id": "large"}, {"below": "49.000001"}, {"max_per_month": 3}, {"when_short": True}]
)
async def test_lower_terms_hold_at_once_and_higher_ones_need_consent(ann, more):
    lower = {"below": "49", "max_per_month": 2}
    assert (await ann.put(**lower))["status"] == "active"
    await ann.spend(100)
    rule = await ann.put(**lower | more)
    await ann.work(HOUR)
    assert (rule["status"], ann.attempts) == ("needs_card", [])
    await ann.save_card(rule["url"])
    await ann.work()
    assert ann.attempts == ["succeeded"]


async def test_only_the_latest_link_counts_and_it_lapses(world):
    ann = Topper(world)
    first, second = [(await ann.put(below=below))["url"] for below in ("10", "20")]
    assert world.stripe.retrieve(session_at(first))["status"] == "expired"
    world.stripe.fail_next(2, 500, f"/v1/checkout/sessions/{session_at(second)}")
    await ann.put(below="30")
    await ann.save_card(second)
    world.stripe.advance(DAY)
    assert (await ann.state(), (await ann.rule())["url"]) == (("needs_card", None), None)
    assert (await ann.put(below="30"))["url"]


@pytest.mark.parametrize("change", ["dearer", "taxed", "smaller", "shorter", "removed", "cheaper"])
async def test_the_catalog_cannot_raise_what_was_agreed(world, ann, change):
    catalog = world.runtime.catalog
    micro = catalog.packs["micro"]
    changed = {
        "dearer": replace(catalog, packs={"micro": replace(micro, price=1501)}),
        "taxed": replace(catalog, checkout=CheckoutTerms("automatic")),
        "smaller": replace(catalog, packs={"micro": replace(micro, credits=99)}),
        "shorter": replace(catalog, packs={"micro": replace(micro, expires_days=365)}),
        "removed": replace(catalog, packs={"other": micro}),
        "cheaper": replace(catalog, packs={"micro": replace(micro, price=1000)}),
    }[change]
    await ann.spend(60)
    await ann.work(runtime=(runtime := await world.another_runtime(catalog=changed)))
    if change == "cheaper":
        assert [invoice.paid_cents for invoice in ann.invoices] == [1000]
        return
    [paused] = await told(world, "top_up")
    reason = "pack_removed" if change == "removed" else "price_changed"
    assert (ann.invoices, paused["data"]["reason"], await ann.state()) == ([], reason, ("paused", reason))
    if change != "removed":
        await ann.save_card(paused["data"]["url"])
        await ann.work(runtime=runtime)
        assert [invoice.paid_cents for invoice in ann.invoices] == [{"dearer": 1501, "taxed": 1800}.get(change, 1500)]


async def team(world):
    await world.as_admin("PUT", "/api/v1/admin/orgs/acme/members/u1", {"billing": True})
    await world.give(100, org_id="acme")
    acme = Topper(world, org="acme")
    await acme.agree()
    return acme


ENDINGS = {
    "deleted": ("DELETE", "/api/v1/credits/top-up?orgId=acme"),
    "closed": ("POST", "/api/v1/admin/accounts/close", {"org_id": "acme"}),
    "left": ("DELETE", "/api/v1/admin/orgs/acme/members/u1"),
    "lost billing": ("PUT", "/api/v1/admin/orgs/acme/members/u1", {}),
    "member closed": ("POST", "/api/v1/admin/accounts/close", {"user_id": "u1"}),
}


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("moment", ["queued", "declined", "stripe is down", "draft", "fill", "finalise", "pay"])
async def test_an_ending_stops_charges_at_any_moment(world, monkeypatch, ending, moment):
    async def end():
        (await world.as_admin(*ENDINGS[ending])).raise_for_status()

    async def end_first(*arguments):
        await end()
        return await step(*arguments)

    acme = await team(world)
    await acme.spend(60)
    if step := getattr(TopUpInvoices, moment, None):  # just as a worker has decided on this step
        monkeypatch.setattr(TopUpInvoices, moment, end_first)
        await acme.work()
    else:
        if moment != "queued":
            acme.set_card("insufficient_funds")
            await acme.work()
            acme.set_card("ok")
        world.stripe.fail_next(100 * (moment == "stripe is down"), 503)
        await end()
        world.stripe.failures.clear()
    for seconds in (0, HOUR, DAY, 40 * DAY):
        await acme.spend(1)
        await acme.work(seconds)
    assert ("succeeded" in acme.attempts, {invoice.status for invoice in acme.invoices} - {"void"}) == (False, set())
    assert await world.pool.fetchval("SELECT count(*) FROM top_ups WHERE due_at IS NOT NULL") == 0
    assert await world.pool.fetchval("SELECT count(*) FROM payments WHERE status <> 'failed'") == 0
    paused = [each["data"]["reason"] for each in await told(world, "top_up.paused")]
    assert paused == ([] if ending in ("deleted", "closed") else ["member_left"])


@pytest.mark.parametrize("ending", ["left", "lost billing"])
async def test_a_member_who_loses_billing_while_stripe_opens_their_consent_gets_no_rule(world, monkeypatch, ending):
    await world.as_admin("PUT", "/api/v1/admin/orgs/acme/members/u1", {"billing": True})
    ask = consent.ask_consent

    async def end_first(*arguments):
        (await world.as_admin(*ENDINGS[ending])).raise_for_status()
        return await ask(*arguments)

    monkeypatch.setattr(consent, "ask_consent", end_first)
    assert (await Topper(world, org="acme").ask("PUT", RULE)).status_code == 403
    assert await world.pool.fetchval("SELECT count(*) FROM top_up_rules") == 0


@pytest.mark.parametrize("ending", ["left", "lost billing", "member closed"])
async def test_a_rule_that_is_being_saved_as_its_member_loses_billing_is_paused(world, monkeypatch, ending):
    await world.as_admin("PUT", "/api/v1/admin/orgs/acme/members/u1", {"billing": True})
    monkeypatch.setattr("shared.postgres.isolation.LOCK_WAIT_MS", 5000)
    save, endings = asking.save_states, []
    waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()"

    async def end_meanwhile(connection, states):
        if states[0].rule and not endings:
            endings.append(asyncio.create_task(world.as_admin(*ENDINGS[ending])))
            await eventually(lambda: world.pool.fetchval(waiting))
        await save(connection, states)

    monkeypatch.setattr(asking, "save_states", end_meanwhile)
    await Topper(world, org="acme").put()
    (await endings[0]).raise_for_status()
    assert tuple(await world.pool.fetchrow("SELECT status, reason, consent FROM top_up_rules")) == (
        "paused",
        "member_left",
        None,
    )


async def test_a_demotion_that_fails_halfway_changes_nothing_and_can_be_repeated(world, monkeypatch):
    async def lost(*_):
        raise ConnectionResetError

    acme = await team(world)
    with monkeypatch.context() as patch:
        patch.setattr(asking, "save_states", lost)
        assert (await world.as_admin(*ENDINGS["lost billing"])).status_code == 503
    assert await acme.state() == ("active", None)
    (await world.as_admin(*ENDINGS["lost billing"])).raise_for_status()
    assert await world.pool.fetchval("SELECT reason FROM top_up_rules") == "member_left"


@pytest.mark.parametrize("is_declined", [False, True])
async def test_turning_top_ups_off_ends_those_that_are_under_way(world, is_declined):
    acme = await team(world)
    acme.set_card("insufficient_funds")
    await acme.spend(60)
    if is_declined:
        await acme.work()
    await told(world)
    world.stripe.advance(HOUR)
    await world.start_worker(catalog=replace(world.runtime.catalog, top_up=None))
    await eventually(lambda: world.pool.fetchval("SELECT count(*) = 0 FROM top_ups WHERE due_at IS NOT NULL"))
    assert ([each.status for each in acme.invoices], len(acme.attempts)) == (["void"] * is_declined, is_declined)
    assert await told(world, "top_up") == []


async def test_another_members_leaving_changes_nothing(world):
    acme = await team(world)
    await world.as_admin("DELETE", "/api/v1/admin/orgs/acme/members/u2")
    await world.as_admin("DELETE", "/api/v1/admin/orgs/other/members/u1")
    assert await acme.state() == ("active", None)


async def test_a_closed_account_gets_no_rule(world, ann):
    await world.as_admin("POST", "/api/v1/admin/accounts/close", {"user_id": "u1"})
    assert [
        (await ann.ask(method, RULE if method == "PUT" else None)).status_code for method in ("GET", "PUT", "DELETE")
    ] == [404, 409, 204]


async def test_no_member_gets_a_link_whose_consent_would_count_as_anothers(world):
    acme = await team(world)
    acme.set_card("expired_card")
    await acme.spend(60)
    await acme.work()
    assert {each["data"]["url"] for each in await told(world, "top_up")} == {None}
    await world.as_admin("PUT", "/api/v1/admin/orgs/acme/members/u2", {"billing": True})
    assert (await acme.put())["url"]
    assert (await Topper(world, "u2", "acme").rule())["url"] is None


async def test_another_member_cannot_put_back_terms_that_were_lowered(world):
    for user in ("u1", "u2"):
        await world.as_admin("PUT", f"/api/v1/admin/orgs/acme/members/{user}", {"billing": True})
    await world.give(100, org_id="acme")
    ann, bob, first = (
        Topper(world, "u1", "acme"),
        Topper(world, "u2", "acme"),
        {"pack_id": "large", "max_per_month": 10},
    )
    await ann.agree(**first)
    assert (await ann.put(max_per_month=1))["status"] == "active"
    rule = await bob.put(**first)
    await bob.spend(60)
    await bob.work(HOUR)
    assert (rule["status"], bob.invoices) == ("needs_card", [])
    await bob.save_card(rule["url"])
    await bob.work()
    assert (ann.attempts, bob.attempts) == ([], ["succeeded"])
