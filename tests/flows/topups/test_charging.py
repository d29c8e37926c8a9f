"""What starts a top-up, and what each answer of a card leads to."""

import asyncio
from uuid import uuid4

import pytest
from msgspec.structs import replace

from shared.flows.topups.charging import charge_top_ups
from shared.gateway.top_up_invoices import TopUpInvoices
from shared.topups.store import count_stalled
from tests.support.backend import told
from tests.support.billing import DAY, HOUR
from tests.support.top_ups import SETTINGS, Topper, session_at
from tests.support.world import eventually
from workers.jobs import expire_credits

pytestmark = [pytest.mark.settings(**SETTINGS), pytest.mark.catalog("[top_up]")]


async def reasons(world):
    return [(each["type"], each["data"]["reason"]) for each in await told(world, "top_up")]


async def test_a_top_up_is_a_purchase_like_any_other(world, ann, shape):
    await ann.spend(50)
    await ann.work()
    assert ann.invoices == []
    await ann.spend(1)
    await charge_top_ups(world.runtime)
    assert await world.balance() == "149"  # before any webhook
    await world.deliver(world.take_events()[::-1])
    [invoice] = ann.invoices
    [payment] = (await world.get("/api/payments/history")).json()["payments"]
    assert (payment["sessionId"], payment["status"], payment["amount"], payment["items"][0]["packId"]) == (
        invoice.id,
        "completed",
        1500,
        "micro",
    )
    assert (await world.get(f"/api/v1/credits/verify-session/{invoice.id}")).json()["credits"] == 100
    assert (await world.balance(), (await ann.rule())["used_this_month"], await world.unsettled()) == ("149", 1, [])
    assert [each["data"]["payment"] for each in await told(world, "payment")] == [payment]


async def test_its_refund_takes_its_credits_and_starts_no_other(world, ann, shape):
    await ann.spend(90)
    await ann.work()
    world.stripe.refund(world.stripe.payment_intent_of(ann.invoices[0].id))
    await world.deliver()
    await ann.work(HOUR)
    assert (await world.balance(), ann.attempts, await ann.state()) == ("10", ["succeeded"], ("active", None))


async def test_a_restored_database_learns_of_it_from_its_events(world, ann, shape):
    await ann.spend(90)
    await ann.work()
    world.stripe.refund(world.stripe.payment_intent_of(ann.invoices[0].id), 300)
    await world.forget()
    await world.deliver(world.stripe.events[::-1])
    assert (await world.entries(), await world.unsettled()) == ([("purchase", "100"), ("refund", "-20")], [])


@pytest.mark.catalog('[top_up]\n[checkout]\ntax = "automatic"\ntax_ids = true\ninvoices = true')
async def test_it_follows_the_tax_settings(world, ann):
    await ann.spend(100)
    await ann.work()
    [payment] = (await world.get("/api/payments/history")).json()["payments"]
    assert (payment["amount"], payment["tax"], await world.balance()) == (1800, 300, "100")


async def test_holds_and_adjustments_start_none_and_captures_do(world, ann):
    await world.as_service(f"/holds/{await world.hold(100)}/release")
    held = await world.hold(1)
    await world.as_admin(
        "POST", "/api/v1/admin/grants", {"user_id": "u1", "type": "adjustment", "amount": "-90", "description": "x"}
    )
    await world.hold(1)
    await ann.work()
    assert ann.invoices == []
    await world.as_service(f"/holds/{held}/capture")
    await ann.work()
    assert await world.balance() == "109"


async def test_an_expiry_starts_one_and_a_refused_spend_too(world):
    ann = Topper(world)
    await world.give(100, expires_in_s=HOUR)
    await ann.agree()
    world.clock.advance(HOUR)
    await expire_credits(world.runtime)
    await ann.work()
    world.stripe.refund(world.stripe.payment_intent_of(ann.invoices[0].id))
    await ann.work(HOUR)
    assert ((await ann.spend(1)).status_code, ann.attempts) == (402, ["succeeded"])
    await ann.work()
    assert await world.balance() == "100"


async def test_one_that_is_no_longer_needed_is_not_charged(world, ann):
    await ann.spend(60)
    await world.give(10)
    await ann.work()
    assert (ann.invoices, (await ann.rule())["used_this_month"]) == ([], 0)


async def test_the_gap_and_the_cap_hold_under_concurrent_spends_and_workers(world, ann):
    async def rush(seconds):
        world.stripe.advance(seconds)
        await world.pool.execute("UPDATE top_ups SET due_at = 'epoch' WHERE due_at IS NOT NULL")  # leases too
        spends = [ann.spend(10, overdraw=True) for _ in range(15)]
        await asyncio.gather(*spends, *(work(runtime) for runtime in workers))
        await ann.work()
        return len(ann.attempts)

    async def work(runtime):
        for _ in range(3):
            await world.pool.execute("UPDATE top_ups SET due_at = 'epoch' WHERE due_at IS NOT NULL")
            await charge_top_ups(runtime)

    workers = [await world.another_runtime() for _ in range(3)]
    assert [await rush(seconds) for seconds in (0, 299, 1, 300, 300, HOUR)] == [1, 1, 2, 3, 3, 3]
    await ann.ask("DELETE")
    await ann.agree()
    assert (await rush(HOUR), (await ann.rule())["used_this_month"]) == (3, 3)
    assert set(await reasons(world)) == {("top_up.failed", "monthly_cap")}
    await ann.work(10 * HOUR)  # into February
    assert (ann.attempts, (await ann.rule())["used_this_month"]) == (["succeeded"] * 4, 1)


@pytest.mark.parametrize(("card", "reason"), [("insufficient_funds",) * 2, ("generic_decline", "card_declined")])
async def test_a_soft_decline_is_tried_after_an_hour_and_a_day_and_then_never(world, ann, card, reason):
    ann.set_card(card)
    tries = []
    for seconds in (0, HOUR - 1, 1, DAY - 1, 1, DAY, 400 * DAY):
        await ann.spend(60)
        await ann.work(seconds)
        tries.append(len(ann.attempts))
    assert (tries, [invoice.status for invoice in ann.invoices]) == ([1, 1, 2, 2, 3, 3, 3], ["void"])
    assert await reasons(world) == [("top_up.failed", reason)] * 3 + [("top_up.paused", reason)]
    assert (await ann.put())["status"] == "needs_card"


async def test_a_dead_cards_tries_are_counted_across_top_ups(world, ann):
    ann.set_card("insufficient_funds")
    for _ in range(5):
        await ann.spend(100)
        await ann.work(DAY)
        await world.give(100)  # bought by hand, so the top-up is given up
        await ann.work(DAY)
    assert (ann.attempts, len(ann.invoices), await ann.state()) == (["failed"] * 3, 3, ("paused", "insufficient_funds"))


@pytest.mark.parametrize(
    ("card", "reason", "tries"),
    [
        ("stolen_card", "card_declined", 1),
        ("previously_declined_do_not_retry", "card_declined", 1),
        ("expired_card", "expired_card", 1),
        ("detached", "refused", 0),
    ],
)
async def test_a_hard_decline_pauses_at_once_and_another_card_resumes(world, ann, card, reason, tries):
    ann.set_card(card)
    await ann.spend(60)
    await ann.work()
    failed, paused = await told(world, "top_up")
    assert (len(ann.attempts), await ann.state(), failed["data"]["reason"]) == (tries, ("paused", reason), reason)
    assert paused["data"]["url"] == (await ann.rule())["url"]
    await ann.save_card(paused["data"]["url"])
    await ann.work(300)
    assert (await ann.state(), await world.balance()) == (("active", None), "140")


@pytest.mark.parametrize("card", ["authentication_required", "authentication_not_handled", "requires_action"])
async def test_paying_where_one_must_authenticate_grants_and_resumes(world, ann, card, shape):
    ann.set_card(card)
    await ann.spend(60)
    for seconds in (0, 2 * DAY):
        await ann.work(seconds)
    rule = await ann.rule()
    assert (rule["status"], rule["reason"], len(ann.attempts)) == ("paused", "authentication_required", 1)
    assert [each["data"]["url"] for each in await told(world, "top_up")] == [rule["url"]] * 2
    await world.http.post(rule["url"])
    await world.deliver()
    assert (await ann.state(), await world.balance()) == (("active", None), "140")


async def test_an_invoice_that_nobody_authenticates_is_voided_after_a_week(world, ann):
    ann.set_card("requires_action")
    await ann.spend(60)
    for seconds in (0, 7 * DAY):
        await ann.work(seconds)
    assert ([invoice.status for invoice in ann.invoices], await ann.state()) == (
        ["void"],
        ("paused", "authentication_required"),
    )


@pytest.mark.parametrize("succeeds", [True, False])
async def test_a_payment_that_is_processing_blocks_the_next(world, ann, succeeds):
    ann.set_card("processing")
    for seconds in (0, HOUR, 3 * DAY):
        await ann.spend(30)
        await ann.spend(30)
        await ann.work(seconds)
    [invoice] = ann.invoices
    assert ann.attempts == ["pending"]
    world.stripe.settle_invoice(invoice.id, succeeds)
    await ann.work(HOUR)
    assert (await world.balance(), len(await reasons(world))) == (("110", 0) if succeeds else ("10", 1))


@pytest.mark.parametrize("status", [401, 429, 500])
async def test_an_outage_is_no_decline(world, ann, status):
    await ann.spend(60)
    world.stripe.fail_next(1000, status, "/v1/setup_intents")
    for _ in range(5):
        await ann.work(HOUR)
    assert (await count_stalled(world.pool), await ann.state(), await reasons(world)) == (1, ("active", None), [])
    world.stripe.failures.clear()
    await ann.work(HOUR)
    assert (await world.balance(), (await ann.rule())["used_this_month"]) == ("140", 1)


async def test_a_dispute_pauses_until_a_new_consent(world, ann):
    await ann.spend(60)
    await ann.work()
    dispute = world.stripe.dispute(world.stripe.payment_intent_of(ann.invoices[0].id))
    await world.deliver()
    await ann.spend(1)
    await ann.work(HOUR)
    assert (await world.balance(), await reasons(world), len(ann.attempts)) == (
        "39",
        [("top_up.paused", "disputed")],
        1,
    )
    await ann.agree()
    world.stripe.update_dispute(dispute, "won")
    await world.deliver()
    assert await ann.state() == ("active", None)


@pytest.mark.parametrize(("balance", "state", "credits"), [(-2000, None, "140"), (700, "unpaid_balance", "40")])
async def test_credit_in_stripe_pays_for_it_and_a_debt_there_is_never_collected(world, balance, state, credits):
    customer = world.stripe.create_customer({"balance": balance})
    await world.as_admin("PUT", f"/api/v1/admin/customers/{customer}", {"user_id": "u1"})
    await world.give(100)
    await (ann := Topper(world)).agree()
    await ann.spend(60)
    await ann.work()
    assert (ann.attempts, (await ann.state())[1], await world.balance(), await world.unsettled()) == (
        [],
        state,
        credits,
        [],
    )


async def test_a_running_worker_does_it_by_itself(world, ann):
    await world.start_worker()
    await ann.spend(60)
    await eventually(lambda: world.pool.fetchval("SELECT purchased FROM accounts"))
    assert ann.attempts == ["succeeded"]


async def test_paying_with_another_card_does_not_revive_a_dead_one(world, ann):
    ann.set_card("insufficient_funds")
    for _ in range(5):
        await ann.spend(100)
        await ann.work(20 * DAY)
        if ann.invoices[-1].status == "open":
            world.stripe.pay_hosted(ann.invoices[-1].id)
        await world.deliver()
        await ann.work()
    assert (ann.attempts, (await ann.state())[0]) == (["failed"] * 3, "paused")


async def test_a_refusal_is_seen_though_the_invoices_link_keeps_changing(world, ann, monkeypatch):
    async def anew(*arguments):
        return replace(await read(*arguments), url=uuid4().hex)

    read = TopUpInvoices.read
    monkeypatch.setattr(TopUpInvoices, "read", anew)
    world.stripe.after_call = lambda request: request.path.endswith("finalize") and ann.set_card("detached")
    await ann.spend(60)
    await ann.work()
    assert await ann.state() == ("paused", "refused")


async def test_a_dispute_counts_though_it_is_heard_of_before_the_card(world):
    intent, ann = world.stripe.buy(), Topper(world)
    await world.deliver()
    world.stripe.save_card(session_at((await ann.put())["url"]))
    world.stripe.advance(600)
    world.stripe.dispute(intent)
    await world.deliver(world.take_events()[::-1])
    await ann.work()
    assert (await ann.state(), ann.invoices) == (("paused", "disputed"), [])


async def test_one_that_waits_is_not_charged_for_a_refund(world, ann):
    for _ in range(2):
        await ann.spend(90)
        await ann.work()
    await world.give(100)
    world.stripe.refund(world.stripe.payment_intent_of(ann.invoices[0].id))
    await world.deliver()
    await ann.work(HOUR)
    assert (await world.balance(), ann.attempts) == ("20", ["succeeded"])


async def test_undoing_a_spend_whose_grant_has_expired_starts_none(world):
    await world.give(30, expires_in_s=HOUR)
    payment = world.stripe.buy(100)
    await world.deliver()
    await (ann := Topper(world)).agree()
    spend = await world.spend(30)
    world.stripe.refund(payment)
    await world.advance(2 * HOUR)
    await world.as_service(f"/spends/{spend['id']}/undo", {"user_id": "u1"})
    await expire_credits(world.runtime)
    await ann.work()
    assert ((await world.entries())[-2:], ann.invoices) == ([("consumption", "30"), ("expiration", "-30")], [])


async def test_a_decline_shows_as_the_rules_problem_until_it_is_paid(world, ann):
    ann.set_card("insufficient_funds")
    await ann.spend(60)
    await ann.work()
    rule, url = await ann.rule(), world.stripe.retrieve(ann.invoices[0].id)["hosted_invoice_url"]
    assert (rule["status"], rule["problem"]) == (
        "active",
        {"reason": "insufficient_funds", "url": url, "next_try_at": "2037-01-31T13:00:00Z"},
    )
    ann.set_card("generic_decline")
    await ann.work(HOUR)
    assert (await ann.rule())["problem"] == {
        "reason": "card_declined",
        "url": url,
        "next_try_at": "2037-02-01T13:00:00Z",
    }
    await world.http.post(url)
    await world.deliver()
    assert (await ann.rule())["problem"] is None


async def test_the_cap_shows_as_the_rules_problem_until_the_month_ends(world, ann):
    assert (await ann.put(max_per_month=1))["problem"] is None
    await ann.spend(60)
    await ann.work()
    assert (await ann.rule())["problem"] == {
        "reason": "monthly_cap",
        "url": None,
        "next_try_at": "2037-02-01T00:00:00Z",
    }
    world.stripe.advance(12 * HOUR)
    assert (await ann.rule())["problem"] is None


async def test_a_top_up_takes_ten_calls_to_stripe(world, ann):
    await ann.spend(60)
    world.stripe.requests.clear()
    await charge_top_ups(world.runtime)
    assert (await world.balance(), len(world.stripe.requests)) == ("140", 10)


@pytest.mark.parametrize("has_begun", [False, True])
async def test_one_that_a_restore_puts_back_in_the_queue_is_known_by_its_invoice(world, ann, has_begun):
    await ann.spend(60)
    world.stripe.fail_next(100 * has_begun, 500, "/v1/setup_intents")
    if has_begun:
        await ann.work()
    world.stripe.failures.clear()
    await world.pool.execute("UPDATE top_ups SET spent_keys = 0; CREATE TABLE backup AS TABLE top_ups")
    await ann.work(60)
    await ann.spend(100)
    await world.pool.execute("DELETE FROM top_ups; INSERT INTO top_ups TABLE backup")
    for seconds, charges in ((0, 1), (299, 1), (1, 2)):
        await ann.spend(1)
        await ann.work(seconds)
        assert ann.attempts == ["succeeded"] * charges
    assert ((await ann.rule())["used_this_month"], await world.balance()) == (2, "137")
