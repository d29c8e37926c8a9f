"""Postgres is restored, and nobody runs `creditd recover`."""

import pytest

from shared.recovery.marks import read_marks
from tests.support.backups import Backup
from tests.support.top_ups import PAY, SETTINGS, Topper

pytestmark = [pytest.mark.settings(**SETTINGS), pytest.mark.catalog("[top_up]")]

AN_HOUR = 3600


async def spend_down(topper):
    await topper.spend(await topper.world.balance(topper.account))
    for _ in range(3):
        await topper.work(AN_HOUR)


async def test_a_forgotten_top_up_still_counts_towards_the_cap(world, topper, losing_redis):
    backup = await Backup.of(world)
    await spend_down(topper)
    assert topper.attempts == ["succeeded"]
    await backup.restore(losing_redis=losing_redis)
    await spend_down(topper)
    await spend_down(topper)
    assert (topper.attempts, len(topper.invoices)) == (["succeeded"], 1)


async def test_a_forgotten_top_up_still_counts_towards_the_gap(world, topper):
    await topper.agree(max_per_month=5)
    backup = await Backup.of(world)
    await topper.spend(60)
    await topper.work()
    await backup.restore(losing_redis=True)
    await topper.spend(60)
    await topper.work(1)
    assert await world.balance() == "100"  # what the forgotten one paid for
    await topper.spend(100)
    await topper.work(1)
    assert topper.attempts == ["succeeded"]
    await topper.work(300)
    assert topper.attempts == ["succeeded"] * 2


@pytest.mark.parametrize("change", ["delete", "lower", "replace", "close"])
async def test_a_consent_that_ended_after_the_backup_charges_nothing(world, topper, losing_redis, change):
    backup = await Backup.of(world)
    match change:
        case "delete":
            assert (await topper.ask("DELETE")).status_code == 204
        case "lower":
            assert (await topper.put(below="5", max_per_month=1))["status"] == "active"
        case "replace":
            assert (await topper.put(max_per_month=2))["status"] == "needs_card"
        case "close":
            (await world.as_admin("POST", "/api/v1/admin/accounts/close", {"user_id": "u1"})).raise_for_status()
    await backup.restore(losing_redis=losing_redis)
    assert await topper.state() == ("active", None)
    await topper.spend(50)
    await topper.work(AN_HOUR)
    await topper.work(AN_HOUR)
    assert (topper.attempts, topper.invoices) == ([], [])


async def test_a_member_who_left_after_the_backup_is_not_charged(world, losing_redis):
    member = "/api/v1/admin/orgs/7/members/u1"
    await world.as_admin("PUT", member, {"billing": True})
    await world.give(60, org_id=7)
    await (topper := Topper(world, org=7)).agree()
    backup = await Backup.of(world)
    assert (await world.as_admin("DELETE", member)).status_code == 204
    await backup.restore(losing_redis=losing_redis)
    await spend_down(topper)
    assert topper.attempts == []


async def test_a_backup_from_the_middle_of_a_top_up_pays_it_once(world, topper, losing_redis):
    await topper.spend(60)
    world.stripe.fail_next(1, 500, PAY)
    await topper.work()
    assert ([each.status for each in topper.invoices], topper.attempts) == (["open"], [])
    backup = await Backup.of(world)
    await topper.work(AN_HOUR)
    await backup.restore(losing_redis=losing_redis)
    await topper.work(AN_HOUR)
    assert (topper.attempts, await world.balance()) == (["succeeded"], "100")


async def test_a_noticed_loss_halts_top_ups_and_nothing_else(world, topper, logs):
    backup = await Backup.of(world)
    world.stripe.advance(10)
    await world.runtime.keep_mark()
    await backup.restore()
    assert (await topper.spend(60)).status_code == 200
    await topper.work(AN_HOUR)
    assert (await read_marks(world.pool)).is_halted
    assert topper.invoices == []
    assert any("creditd recover" in line["event"] for line in logs)


async def test_losing_redis_alone_halts_nothing(world, topper):
    await (await Backup.of(world)).restore(losing_redis=True)
    await spend_down(topper)
    assert topper.attempts == ["succeeded"]


@pytest.mark.parametrize("consents_next", ["a", "b"])
async def test_a_forgotten_open_invoice_is_paid_only_under_its_own_consent(world, consents_next):
    for user in "ab":
        await world.as_admin("PUT", f"/api/v1/admin/orgs/7/members/{user}", {"billing": True})
    await world.give(60, org_id=7)
    a, b = Topper(world, "a", 7), Topper(world, "b", 7)
    await a.agree()
    backup = await Backup.of(world)
    await a.spend(60)
    world.stripe.fail_next(1, 500, PAY)
    await a.work(60)
    await backup.restore(losing_redis=True)
    if consents_next == "b":
        await world.as_admin("DELETE", "/api/v1/admin/orgs/7/members/a")
        world.stripe.advance(60)
        await b.agree()
    await spend_down(b)
    await b.spend(1)
    await b.work(AN_HOUR)
    paid = (a.attempts, b.attempts, [invoice.status for invoice in a.invoices])
    assert paid == {"a": (["succeeded"], [], ["paid"]), "b": ([], ["succeeded"], ["void", "paid"])}[consents_next]


async def test_deleting_a_rule_also_ends_a_consent_that_the_restore_forgot(world, topper):
    earlier = await Backup.of(world)
    await topper.agree(max_per_month=4)
    better = await Backup.of(world)
    await earlier.restore(losing_redis=True)
    assert (await topper.ask("DELETE")).status_code == 204
    await better.restore(losing_redis=True)
    await spend_down(topper)
    assert topper.attempts == []
