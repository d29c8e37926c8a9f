"""Ending or lowering a rule while Stripe fails: nothing is charged, and the answer says what is still pending."""

import json

import pytest

from shared.flows.tasks import retry_stripe_tasks
from shared.gateway.top_up_invoices import TopUpInvoices
from shared.recovery.tasks import count_overdue, pending_for
from tests.support.billing import DAY, HOUR
from tests.support.top_ups import PAY, RULE, SETTINGS, Topper
from tests.support.world import holding

pytestmark = [pytest.mark.settings(**SETTINGS), pytest.mark.catalog("[top_up]")]

CHANGES = {
    "deleted": lambda ann: ann.ask("DELETE"),
    "lowered": lambda ann: ann.ask("PUT", RULE | {"below": "10"}),
    "closed": lambda ann: ann.world.as_admin("POST", "/api/v1/admin/accounts/close", {"user_id": "u1"}),
}


def record_at_stripe(world):
    [customer] = (each for each in world.stripe.state.records if each.startswith("cus_"))
    return json.loads(world.stripe.retrieve(customer)["metadata"]["creditd_consent"])


async def fail_to_pay(topper):
    """Leaves an open invoice, which the next try would charge."""
    await topper.spend(60)
    topper.stripe.fail_next(1, 500, PAY)
    await topper.work()
    assert ([invoice.status for invoice in topper.invoices], topper.attempts) == (["open"], [])


async def let_workers_finish(topper):
    topper.stripe.failures.clear()
    for seconds in (HOUR, DAY):
        await topper.work(seconds)
        await retry_stripe_tasks(topper.world.runtime)


async def test_pay_is_never_repeated_without_a_new_decision(world, ann):
    await fail_to_pay(ann)
    assert sum(request.path.endswith("/pay") for request in world.stripe.requests) == 1
    await ann.work(60)
    assert ann.attempts == ["succeeded"]


@pytest.mark.parametrize("change", CHANGES)
async def test_a_change_while_pay_fails_voids_the_invoice_before_it_is_answered(world, ann, monkeypatch, change):
    async def change_meanwhile(*arguments):
        try:
            await pay(*arguments)
        finally:
            answers.append((await CHANGES[change](ann), ann.invoices[0].status))

    pay, answers = TopUpInvoices.pay, []
    monkeypatch.setattr(TopUpInvoices, "pay", change_meanwhile)
    await ann.spend(60)
    world.stripe.fail_next(100, 500, PAY)
    await ann.work()
    await let_workers_finish(ann)
    [(answer, status)] = answers
    assert (answer.status_code, status, ann.attempts) == (204 if change == "deleted" else 200, "void", [])
    assert '"pending"' not in answer.text
    assert "Creditd-Pending" not in answer.headers


@pytest.mark.parametrize("change", CHANGES)
async def test_a_change_while_all_of_stripe_fails_is_pending_until_a_worker_has_finished_it(world, ann, change):
    await fail_to_pay(ann)
    world.stripe.fail_next(100, 500)
    answer = await CHANGES[change](ann)
    if change == "deleted":
        assert (answer.status_code, answer.text, answer.headers["Creditd-Pending"]) == (202, "null", "consent, top_up")
        assert "may go through" in (await ann.rule())["detail"]
    else:
        assert (answer.status_code, answer.json()["pending"]) == (200, ["consent", "top_up"])
    assert record_at_stripe(world)["terms"]["below"] == 50_000_000

    await let_workers_finish(ann)
    assert ([invoice.status for invoice in ann.invoices], ann.attempts) == (["void"], [])
    assert await pending_for(world.pool, ann.account) == []
    record = record_at_stripe(world)
    assert (record["terms"]["below"] == 10_000_000) if change == "lowered" else (record["ended"] == "deleted")


async def test_deleting_again_finishes_it_without_a_worker(world, ann):
    await fail_to_pay(ann)
    world.stripe.fail_next(100, 500, "/v1/invoices/*/void")
    assert (await ann.ask("DELETE")).headers["Creditd-Pending"] == "top_up"
    world.stripe.failures.clear()
    assert ((await ann.ask("DELETE")).status_code, ann.invoices[0].status) == (204, "void")


async def test_a_payment_that_cannot_be_stopped_is_pending_and_then_granted(world, ann):
    ann.set_card("processing")
    await ann.spend(60)
    await ann.work()
    assert (await ann.ask("DELETE")).headers["Creditd-Pending"] == "top_up"
    world.stripe.settle_invoice(ann.invoices[0].id, succeeded=True)
    await world.deliver()
    assert ((await ann.ask("DELETE")).status_code, await world.balance()) == (204, "140")


@pytest.mark.parametrize(("method", "status"), [("DELETE", 202), ("PUT", 200)])
async def test_a_member_who_loses_billing_is_pending_too(world, method, status):
    path = "/api/v1/admin/orgs/acme/members/u1"
    await world.as_admin("PUT", path, {"billing": True})
    await world.give(100, org_id="acme")
    await (acme := Topper(world, org="acme")).agree()
    await fail_to_pay(acme)
    world.stripe.fail_next(100, 500)
    answer = await world.as_admin(method, path, {} if method == "PUT" else None)
    assert (answer.status_code, answer.headers["Creditd-Pending"]) == (status, "consent, top_up")
    await let_workers_finish(acme)
    assert (acme.attempts, record_at_stripe(world)["ended"]) == ([], "member_left")


async def test_an_ending_that_reaches_stripe_late_leaves_a_newer_consent_alone(world, ann):
    world.stripe.fail_next(100, 500, "/v1/customers")
    assert (await ann.ask("DELETE")).headers["Creditd-Pending"] == "consent"
    world.stripe.advance(HOUR)
    await retry_stripe_tasks(world.runtime)
    assert await count_overdue(world.pool, world.clock.now()) == 1
    world.stripe.failures.clear()
    await ann.agree()
    await ann.spend(60)
    await let_workers_finish(ann)
    assert (ann.attempts, await count_overdue(world.pool, world.clock.now())) == (["succeeded"], 0)


async def test_a_cheaper_pack_replaces_the_one_that_was_about_to_be_charged(world):
    await world.give(100)
    await (ann := Topper(world)).agree(pack_id="large")
    await fail_to_pay(ann)
    await ann.put()
    await let_workers_finish(ann)
    assert [(invoice.status, invoice.total_cents) for invoice in ann.invoices] == [("void", 10000), ("paid", 1500)]


async def test_a_rule_whose_customer_was_deleted_at_stripe_can_be_ended(world, ann):
    world.stripe.delete_customer(world.stripe.retrieve(ann.cards[0])["customer"])
    assert (await ann.ask("DELETE")).status_code == 204


@pytest.fixture
async def member(world):
    await world.as_admin("PUT", "/api/v1/admin/orgs/7/members/u1", {"billing": True})
    await world.give(60, org_id=7)
    await (topper := Topper(world, org=7)).agree()
    return topper


@pytest.mark.parametrize(
    "leaving",
    [("DELETE", "/api/v1/admin/orgs/7/members/u1"), ("POST", "/api/v1/admin/accounts/close", {"user_id": "u1"})],
)
async def test_a_member_who_leaves_while_the_organisation_is_locked_is_not_charged(world, member, leaving):
    async with holding(world, "SELECT FROM accounts WHERE id = 'org:7' FOR UPDATE"):
        assert (await world.as_admin(*leaving)).status_code == 503
    await member.spend(60)
    await member.work(HOUR)
    await retry_stripe_tasks(world.runtime)
    await member.work(HOUR)
    assert (member.attempts, record_at_stripe(world)["ended"]) == ([], "member_left")
    assert await pending_for(world.pool, "org:7") == []


async def test_closing_a_user_says_that_their_organisations_consent_is_pending(world, member):
    world.stripe.fail_next(100, 400, "/v1/customers")
    answer = await world.as_admin("POST", "/api/v1/admin/accounts/close", {"user_id": "u1"})
    assert answer.json()["pending"] == ["consent"]
