"""Making Stripe match a catalog that names none of its prices."""

import asyncio

import pytest
from msgspec.structs import replace

from services.cli.doctor import examine
from shared.catalog.model import CheckoutTerms, PlanPrice
from shared.core.errors import StripeFailed
from shared.gateway.event_types import EVENT_TYPES
from shared.setup import steps_left
from tests.support.billing import DAY, catalog_with, write_catalog
from tests.support.cluster import creditd
from tests.support.world import eventually

URL = "https://billing.example/api/payments/webhook"
TEAM = '[plans.team]\nname = "Team"\nmonthly_credits = 5000\nmonthly = { price = 5000 }\nyearly = { price = 50000 }'
KINDS = ("products", "prices", "billing_portal/configurations", "webhook_endpoints")

pytestmark = pytest.mark.catalog(TEAM)


async def set_up(runtime, url=URL, shown=None, **options):
    steps = await steps_left(runtime, url, ([] if shown is None else shown).append, **options)
    for step in steps:
        if step.run:
            await step.run()
    await runtime.read_prices()
    return [step.says for step in steps]


async def everything(world):
    return {kind: (await world.ask_stripe(f"/{kind}", limit=100))["data"] for kind in KINDS}


async def made(world):
    """How many of each kind bear our mark."""
    return [sum("creditd_setup" in each["metadata"] for each in found) for found in (await everything(world)).values()]


async def subscribe(world, user, plan="team"):
    answer = await world.post("/api/v1/subscriptions/checkout", {"plan": plan}, user)
    subscription = world.stripe.pay(answer.raise_for_status().json()["sessionId"])
    await world.deliver()
    return subscription


async def cut_short(world, kind, shown):
    async def run():
        for step in steps:
            await step.run()

    steps = await steps_left(world.runtime, URL, shown.append)
    world.stripe.lose_next(1, f"/v1/{kind}")
    with pytest.raises(StripeFailed):
        await run()


def with_team(world, **changes):
    catalog = world.runtime.settings.catalog
    return replace(catalog, plans=catalog.plans | {"team": replace(catalog.plans["team"], **changes)})


async def failures(runtime, world):
    findings = await examine(runtime.settings, world.environment)
    return [each.message for each in findings if each.level == "fail" and "skew" not in each.message]


def writes(world):
    return [request.path for request in world.stripe.requests if request.method != "GET"]


async def test_the_command_shows_its_steps_takes_them_once_and_prints_the_secret_once(world):
    async def run(*options):
        result = await asyncio.to_thread(creditd, "setup", "--url", *options, env=world.environment)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout

    theirs = await everything(world)
    planned = await run("https://billing.example/", "--dry-run")
    assert ("Create a price of 500.00 USD for plans.team.yearly" in planned, writes(world)) == (True, [])
    first = await run("https://billing.example/")
    assert first.startswith(planned.partition("\n\n")[0])
    assert (first.count("STRIPE_WEBHOOK_SECRET=whsec_"), await made(world)) == (1, [1, 2, 1, 1])
    after, done = await everything(world), writes(world)
    assert await run(URL) == "Stripe (test mode) matches the catalog. Nothing to do.\n"
    assert writes(world) == done
    assert all(each in after[kind] for kind in KINDS for each in theirs[kind])
    [endpoint] = after["webhook_endpoints"]
    assert (endpoint["url"], endpoint["enabled_events"]) == (URL, list(EVENT_TYPES))


@pytest.mark.parametrize("url", ["billing.example", "ftp://billing.example", "https://a.example/?x=1"])
def test_an_address_that_is_none_is_refused(url):
    result = creditd("setup", "--url", url, env={})
    assert (result.returncode, "as in https://billing.example.com" in result.stderr) == (2, True)


async def test_a_running_api_sells_the_plan_once_it_is_set_up(world):
    refusal = (await world.post("/api/v1/subscriptions/checkout", {"plan": "team"})).json()
    assert (refusal["code"], "`creditd setup`" in refusal["detail"]) == ("not_set_up", True)
    await set_up(await world.another_runtime())
    await eventually(lambda: world.runtime.catalog.offer("team", "yearly").price.stripe_price)
    await subscribe(world, "u1")
    assert await world.balance() == "5000"
    assert (await world.post("/api/v1/subscriptions/portal", {})).status_code == 200
    assert await made(world) == [1, 2, 1, 1]


async def test_a_changed_price_is_a_new_one_and_subscribers_renew_on_the_old(world):
    await set_up(world.runtime)
    subscription = await subscribe(world, "u1")
    old = world.runtime.catalog.offer("team", "monthly").price.stripe_price
    dearer = await world.another_runtime(catalog=with_team(world, monthly=PlanPrice(6000), name="Teams"))
    assert len(await set_up(dearer)) == 3  # the name, the price and the portal
    price = dearer.catalog.offer("team", "monthly").price
    assert (price.retired_stripe_prices, (await world.ask_stripe(f"/prices/{price.stripe_price}"))["unit_amount"]) == (
        (old,),
        6000,
    )
    world.stripe.advance(world.stripe.period_left_s(subscription))
    await world.deliver(runtime=dearer)
    assert ([amount for kind, amount in await world.entries() if kind == "subscription"], await world.unsettled()) == (
        ["5000", "5000"],
        [],
    )
    await set_up(world.runtime)  # the change is rolled back
    assert (world.runtime.catalog.offer("team", "monthly").price.stripe_price, await made(world)) == (old, [1, 3, 2, 1])


async def test_another_tax_behaviour_needs_new_prices(world):
    await set_up(world.runtime)
    terms = CheckoutTerms("automatic", "txcd_10103001", "inclusive")
    await set_up(await world.another_runtime(catalog=replace(world.runtime.settings.catalog, checkout=terms)))
    found = await everything(world)
    assert [price["tax_behavior"] for price in found["prices"] if price["metadata"]] == ["inclusive"] * 2 + [
        "exclusive"
    ] * 2
    assert [product["tax_code"] for product in found["products"] if product["metadata"]] == ["txcd_10103001"]


async def test_a_plan_that_stops_naming_its_price_keeps_its_subscribers(world):
    subscription = await world.subscribed("price_saver_month")
    unnamed = await world.another_runtime(catalog=catalog_with("saver", monthly={"price": 800}))
    await set_up(unnamed)
    world.stripe.advance(world.stripe.period_left_s(subscription))
    await world.deliver(runtime=unnamed)
    assert (await world.balance(), await set_up(unnamed)) == ("1400", [])


async def test_an_empty_database_learns_it_all_again(world):
    await set_up(world.runtime)
    await set_up(await world.another_runtime(catalog=with_team(world, monthly=PlanPrice(6000))))
    await world.runtime.read_prices()
    before, done, shown = world.runtime.catalog, writes(world), []
    await world.forget()
    await world.pool.execute("DELETE FROM installation; INSERT INTO installation DEFAULT VALUES")
    restored = await world.another_runtime()
    await set_up(restored, shown=shown)
    assert (restored.catalog, writes(world), shown, await set_up(restored)) == (before, done, [None], [])


@pytest.mark.parametrize("kind", KINDS)
async def test_a_run_that_lost_an_answer_is_finished_without_duplicates(world, kind):
    shown = []
    await cut_short(world, kind, shown)
    await set_up(world.runtime, shown=shown)
    assert (await made(world), [secret[:6] for secret in shown]) == ([1, 2, 1, 1], ["whsec_"])
    assert await set_up(world.runtime) == []


@pytest.mark.parametrize("our_clock_moves", [True, False])
async def test_a_secret_that_stripe_has_forgotten_costs_no_second_endpoint(world, our_clock_moves):
    shown = []
    await cut_short(world, "webhook_endpoints", shown)
    world.stripe.advance(2 * DAY) if our_clock_moves else world.stripe.state.answers.clear()
    await set_up(world.runtime, shown=shown)
    assert (await made(world), shown) == ([1, 2, 1, 1], [None])


async def test_our_endpoint_is_mended_and_keeps_what_was_added_to_it(world):
    await set_up(world.runtime)
    [endpoint], shown = (await everything(world))["webhook_endpoints"], []
    change = {"enabled_events[0]": "invoice.paid", "enabled_events[1]": "payout.paid", "disabled": "true"}
    await world.ask_stripe(f"/webhook_endpoints/{endpoint['id']}", "POST", **change)
    await set_up(world.runtime, moved := URL.replace("billing", "pay"), shown)
    [after] = (await everything(world))["webhook_endpoints"]
    assert (after["id"], after["url"], after["status"], shown) == (endpoint["id"], moved, "enabled", [])
    assert set(after["enabled_events"]) == {*EVENT_TYPES, "payout.paid"}


async def test_an_endpoint_made_by_hand_is_left_alone_until_it_is_adopted(world):
    theirs = await world.ask_stripe("/webhook_endpoints", "POST", url=URL, **{"enabled_events[0]": "invoice.paid"})
    del theirs["secret"]
    assert "--adopt" in (await set_up(world.runtime))[-1]
    assert (await everything(world))["webhook_endpoints"] == [theirs]
    await set_up(world.runtime, adopt=True)
    [adopted] = (await everything(world))["webhook_endpoints"]
    assert (set(adopted["enabled_events"]), await set_up(world.runtime)) == (set(EVENT_TYPES), [])


async def test_another_instance_gets_objects_of_its_own(world):
    await set_up(world.runtime)
    first = await everything(world)
    await world.forget()
    await world.pool.execute("DELETE FROM installation; INSERT INTO installation DEFAULT VALUES")
    await set_up(await world.another_runtime(instance="staging"), URL.replace("billing", "staging"))
    both = await everything(world)
    assert (await made(world), all(each in both[kind] for kind in KINDS for each in first[kind])) == (
        [2, 4, 2, 2],
        True,
    )


async def test_what_was_archived_is_put_on_sale_again(world):
    await set_up(world.runtime)
    price = await world.ask_stripe(f"/prices/{world.runtime.catalog.offer('team', 'monthly').price.stripe_price}")
    for path in (f"/prices/{price['id']}", f"/products/{price['product']}"):
        await world.ask_stripe(path, "POST", active="false")
    assert any("is archived" in failure for failure in await failures(world.runtime, world))
    assert (len(await set_up(world.runtime)), await failures(world.runtime, world), await made(world)) == (
        2,
        [],
        [1, 2, 1, 1],
    )
    await subscribe(world, "u1")


async def test_the_doctor_passes_over_prices_that_are_only_remembered(world):
    await set_up(world.runtime)
    await world.pool.execute("INSERT INTO plan_prices VALUES ('price_gone', 'team', 'monthly', '5000 usd exclusive')")
    catalog = world.runtime.settings.catalog
    in_euros = await world.another_runtime(
        catalog=replace(catalog, currency="eur", plans={"team": catalog.plans["team"]})
    )
    await set_up(in_euros)
    assert (await failures(in_euros, world), await set_up(in_euros)) == ([], [])


async def test_a_plan_whose_id_has_changed_is_left_to_the_operator(world, tmp_path):
    await set_up(world.runtime)
    await subscribe(world, "u1")
    env = world.environment | {"CREDITD_CATALOG": write_catalog(tmp_path, TEAM.replace("plans.team", "plans.crew"))}
    result = await asyncio.to_thread(creditd, "setup", "--url", URL, env=env)
    assert (result.returncode, "! Subscribers of plans.team.monthly would get no credits" in result.stdout) == (1, True)


async def test_an_unknown_currency_makes_nothing(world, tmp_path):
    (tmp_path / "other.toml").write_text(f'currency = "xyz"\n{TEAM}')
    env = world.environment | {"CREDITD_CATALOG": str(tmp_path / "other.toml")}
    result = await asyncio.to_thread(creditd, "setup", "--url", URL, env=env)
    assert ("does not charge in the currency xyz" in result.stderr, writes(world)) == (True, [])


async def test_our_endpoint_never_moves_to_where_another_is(world):
    await set_up(world.runtime, URL.replace("billing", "old"))
    theirs = await world.ask_stripe("/webhook_endpoints", "POST", url=URL, **{"enabled_events[0]": "invoice.paid"})
    assert "Delete it, or add --adopt" in (await set_up(world.runtime))[0]
    await set_up(world.runtime, adopt=True)
    there = [each["id"] for each in (await everything(world))["webhook_endpoints"] if each["url"] == URL]
    assert (there, await set_up(world.runtime)) == ([theirs["id"]], [])
