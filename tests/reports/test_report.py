"""Money by day. The clock starts at noon on 31 January. Micro is 100 credits for $15, and Basic 1,000 for $10."""

import asyncio
import json

import pytest

from services.sandbox import Price
from shared.core.errors import Unavailable
from shared.flows import reports as closing_days
from shared.flows.reports import close_day
from shared.reports.report import money_report
from tests.support.billing import DAY, HOUR
from tests.support.cluster import creditd
from tests.support.world import eventually, holding
from workers import jobs

FIGURES = ("sold", "refunded", "earned", "liability")


async def report(world, query=""):
    answer = (await world.as_admin("GET", f"/api/v1/admin/report?{query}")).raise_for_status().json()
    return [tuple(day[name] for name in FIGURES) for day in answer["days"]]


async def today(world):
    return (await report(world))[-1]


async def close(world):
    while await close_day(world.runtime):
        pass


async def next_day(world, days=1):
    await close(world)
    await world.advance(days * DAY)
    await close(world)


async def buy_micro(world, user="u1"):
    payment = world.stripe.pay(await world.checkout(user))
    await world.deliver()
    return payment


async def test_a_pack_is_owed_until_it_is_spent_and_free_credits_are_worth_nothing(world):
    await world.give(30)
    await buy_micro(world)
    assert await today(world) == (1500, 0, 0, 1500)
    await world.spend(70)
    hold = await world.hold(10)
    assert await today(world) == (1500, 0, 600, 900)
    await world.as_service(f"/holds/{hold}/capture")
    await next_day(world)
    spend = await world.spend(50)
    assert await report(world, "from=2037-01-29") == [
        (0, 0, None, None),
        (0, 0, None, 0),
        (1500, 0, 750, 750),
        (0, 0, 750, 0),
    ]
    await next_day(world)
    await world.as_service(f"/spends/{spend['id']}/undo", {"user_id": "u1"})
    assert await today(world) == (0, 0, -750, 750)


@pytest.mark.catalog('[checkout]\ntax = "automatic"\ninvoices = true')
async def test_tax_is_left_out_and_refunds_in_parts_make_up_the_whole(world):
    payment = await buy_micro(world)
    world.stripe.refund(payment, 601)
    await world.deliver()
    assert await today(world) == (1500, 501, 0, 999)
    for cents in (601, 598):
        world.stripe.refund(payment, cents)
    await world.deliver()
    assert await today(world) == (1500, 1500, 0, 0)


async def test_a_closed_day_never_changes(world):
    refund = world.stripe.refund(await buy_micro(world), 300)
    await world.deliver()
    world.stripe.subscribe()
    late = world.take_events()
    await world.advance(DAY)
    await close(world)
    world.stripe.fail_refund(refund)
    await world.deliver(late + world.take_events())
    assert await report(world, "from=2037-01-31") == [(1500, 300, None, 1200), (1000, -300, 0, 2500)]


async def test_a_refund_of_credits_that_were_spent_takes_back_what_was_earned(world):
    payment = await buy_micro(world)
    await world.spend(40)
    await next_day(world)
    world.stripe.dispute(payment)
    await world.deliver()
    assert await today(world) == (0, 1500, -600, 0)
    await buy_micro(world)  # which first pays the 40 that are owed
    assert await today(world) == (1500, 1500, 0, 900)


async def test_a_year_is_owed_in_full_and_earned_as_its_months_are_spent_or_expire(world):
    subscription = await world.subscribed("price_basic_year")
    await world.spend(250)
    assert await today(world) == (12_000, 0, 250, 11_750)
    await next_day(world, 28)
    assert await report(world, "from=2037-02-27") == [(0, 0, 0, 11_750), (0, 0, 750, 11_000)]
    world.stripe.refund(world.stripe.latest_payment(subscription), 6000)
    await world.deliver()
    assert await today(world) == (0, 6000, 750, 5000)


async def test_unused_time_pays_for_the_plan_that_replaces_it(world):
    subscription = await world.subscribed("price_saver_month")
    await next_day(world, 14)
    world.stripe.change_plan(subscription, "price_saver_year")
    await world.deliver()
    assert await today(world) == (8600, 0, 0, 9400)


async def test_a_downgrade_is_a_negative_sale_and_paying_out_its_credit_is_not_counted_again(world):
    subscription = await world.subscribed("price_hoarder_month")  # $26 for 2,500
    payment = world.stripe.latest_payment(subscription)
    await next_day(world, 14)
    world.stripe.change_plan(subscription, "price_saver_month")  # $8 for 700: takes 900 credits, and leaves $9
    world.stripe.refund(payment, 900 + 260)
    await world.deliver()
    assert await today(world) == (-900, 260, 6, 1434)  # $17 were paid for the month's 1,600 credits, and 1,350 are left


DEAR = """
[plans.dear]
name = "Dear"
monthly_credits = 1000
monthly = { price = 3000, stripe_price = "price_dear_month" }
yearly = { price = 36000, stripe_price = "price_dear_year" }
"""


@pytest.mark.catalog(DEAR)
@pytest.mark.parametrize(
    ("old", "new", "cents"), [("basic", "dear", 36_000), ("dear", "basic", 12_000), ("basic", "saver", 9000)]
)
async def test_a_change_of_price_that_brings_no_credits_is_owed_until_those_there_are_spent(world, old, new, cents):
    world.stripe.prices["price_dear_year"] = Price("price_dear_year", "prod_dear", "Dear", 36_000, "usd", "year")
    world.stripe.change_plan(await world.subscribed(f"price_{old}_year"), f"price_{new}_year")
    await world.deliver()
    assert await today(world) == (cents, 0, 0, cents)
    await world.spend(await world.balance())
    assert await today(world) == (cents, 0, cents // 12, cents - cents // 12)


@pytest.mark.parametrize(
    ("change", "after"),
    [
        (lambda stripe, plan: stripe.refund(stripe.latest_payment(plan)), (0, 12_000, 0, 0)),
        (lambda stripe, plan: stripe.refund(stripe.latest_payment(plan), 6000), (0, 6000, 0, 6000)),
        (lambda stripe, plan: stripe.change_plan(plan, "price_basic_month"), None),
    ],
)
async def test_what_befalls_a_year_after_midnight_leaves_the_day_before_alone(world, change, after):
    subscription = await world.subscribed("price_basic_year")
    await close(world)
    await world.advance(12 * HOUR + 60)
    change(world.stripe, subscription)
    await world.deliver()
    await close(world)
    first, second = await report(world, "from=2037-01-31")
    assert (first, second[2:] if after is None else second) == (
        (12_000, 0, 0, 12_000),
        after or (0, 12_000 + second[0]),
    )


async def test_days_that_no_worker_saw_end_are_closed_as_they_stood(world):
    payment = await buy_micro(world)
    await world.subscribed(account="user:u2")
    await close(world)
    await world.advance(DAY)
    await world.spend(20)
    await world.spend(100, "u2")
    await world.advance(DAY)
    later = await buy_micro(world, "u3")
    world.stripe.refund(payment, 150)
    world.stripe.advance(DAY)
    world.stripe.refund(later, 300)
    await world.advance(29 * DAY - 13 * HOUR)
    assert (await report(world, "from=2037-01-31"))[:2] == [(2500, 0, None, None), (0, 0, None, None)]
    await close(world)
    days = await report(world, "from=2037-01-31")
    assert days[:4] == [(2500, 0, 0, 2500), (0, 0, 400, 2100), (1500, 150, 0, 3450), (0, 300, 0, 3150)]
    assert days[28] == (1000, 0, 900, 3250)  # the renewal, with which the first month's credits expire


async def test_a_day_that_takes_too_long_is_closed_without_its_liability(world, monkeypatch, logs):
    await buy_micro(world)
    await close(world)
    monkeypatch.setattr(closing_days, "_WITHIN_S", 2)
    await world.advance(DAY)
    async with holding(world, "LOCK TABLE holds"):
        await close(world)
    assert await report(world, "from=2037-01-31") == [(1500, 0, None, None), (0, 0, None, 1500)]
    assert any("without its liability" in line["event"] for line in logs)


async def test_a_closing_may_take_longer_than_a_job_and_no_other_worker_repeats_it(world, monkeypatch):
    monkeypatch.setattr(jobs, "JOB_TIMEOUT_S", 1)
    await buy_micro(world)
    await close(world)
    await world.advance(DAY)
    scanning = "SELECT count(*) FROM pg_locks WHERE relation = 'takings'::regclass AND NOT granted"
    async with holding(world, "LOCK TABLE takings"):
        worker = await world.start_worker(pool_size=1)
        await eventually(lambda: world.pool.fetchval(scanning))
        assert await worker._runtime.pool.fetchval("SELECT true")  # its one connection is free
        await close(world)  # which would wait for the lock too, did it not leave the day to the worker
        await eventually(lambda: world.pool.fetchval(f"{scanning} AND waitstart < now() - interval '1.5 s'"))
    await eventually(lambda: world.pool.fetchval("SELECT count(*) = 2 FROM closings"))
    assert await report(world, "from=2037-01-31") == [(1500, 0, 0, 1500), (0, 0, 0, 1500)]


async def test_a_worker_that_vanished_while_it_closed_a_day_holds_the_others_up_only_for_its_lease(world):
    await world.pool.execute("INSERT INTO leases VALUES ('closing the day', gen_random_uuid(), now() + '1 hour')")
    await close(world)
    assert await world.pool.fetchval("SELECT count(*) FROM closings") == 0
    await world.pool.execute("UPDATE leases SET expires_at = now()")
    await close(world)
    assert await world.pool.fetchval("SELECT count(*) FROM closings") == 1


async def test_a_report_that_has_no_time_for_todays_liability_gives_the_rest(world):
    await buy_micro(world)
    await next_day(world)
    await buy_micro(world, "u2")
    async with holding(world, "LOCK TABLE takings"):
        found = await money_report(world.pool, "usd", world.clock.now(), None, None, within_s=3)
    assert [(day.sold, day.earned, day.liability) for day in found.days[-2:]] == [(1500, 0, 1500), (1500, None, None)]


async def test_a_report_that_has_no_time_even_for_the_sales_says_so(world):
    async with holding(world, "LOCK TABLE payments"):
        with pytest.raises(Unavailable, match="takes more than 1 s"):
            await money_report(world.pool, "usd", world.clock.now(), None, None, within_s=1)


async def test_the_first_closing_waits_until_invoices_of_an_earlier_release_are_valued(world):
    await world.subscribed("price_basic_year")
    await world.advance(DAY)
    await world.pool.execute("UPDATE invoices SET valued = NULL, worth = NULL")
    await close(world)
    await world.start_worker()
    await eventually(lambda: world.pool.fetchval("SELECT count(*) FROM closings"))
    assert await report(world, "from=2037-01-31") == [(12_000, 0, None, 12_000), (0, 0, 0, 12_000)]


async def test_days_to_come_are_left_out(world):
    answer = (await world.as_admin("GET", "/api/v1/admin/report?from=2040-01-01&to=2040-01-02")).json()
    assert (answer["from"], answer["to"], answer["days"]) == ("2040-01-01", "2040-01-01", [])
    assert len(await report(world, "from=2037-01-30&to=2040-01-02")) == 2


async def test_another_currency_is_named_and_left_out(world):
    await buy_micro(world, "u2")
    await buy_micro(world)
    await world.pool.execute("UPDATE payments SET currency = 'eur' WHERE account = 'user:u2'")
    answer = (await world.as_admin("GET", "/api/v1/admin/report")).json()
    assert (answer["other_currencies"], len(answer["days"]), await today(world)) == (["eur"], 30, (1500, 0, 0, 1500))


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("from=2037-01-02&to=2037-01-01", "after"),
        ("from=2000-01-01", "3,660 days"),
        ("to=0001-01-01", "1970"),
        ("from=yesterday", "date"),
    ],
)
async def test_a_span_that_makes_no_sense_is_refused(world, query, cause):
    answer = await world.as_admin("GET", f"/api/v1/admin/report?{query}")
    assert (answer.status_code, cause in answer.json()["detail"]) == (400, True)


async def test_a_report_stops_at_today(world):
    assert (len(await report(world, "from=2037-01-30&to=9999-12-31")), await report(world, "from=9999-12-31")) == (
        2,
        [],
    )


async def test_the_command_prints_a_table_json_and_csv(live_world):
    await buy_micro(live_world)
    day = str(live_world.clock.now().date())
    env = {name: live_world.environment[name] for name in ("DATABASE_URL", "CREDITD_CATALOG")}

    async def run(*options):
        return await asyncio.to_thread(creditd, "report", "--from", day, "--to", day, *options, env=env)

    assert (await run()).stdout.splitlines()[-1].split() == ["Total", "15.00", "0.00", "0.00", "15.00"]
    assert (await run("--csv")).stdout.splitlines() == ["date,sold,refunded,earned,liability", f"{day},1500,0,0,1500"]
    served = await live_world.as_admin("GET", f"/api/v1/admin/report?from={day}&to={day}")
    assert json.loads((await run("--json")).stdout) == served.json()
