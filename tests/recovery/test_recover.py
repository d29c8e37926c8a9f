from datetime import timedelta

import pytest

from shared.admin.recover import recover
from shared.core.errors import StripeFailed
from shared.identity.keys import create_key
from shared.ledger.commands import ReopenAccount
from shared.recovery.marks import read_marks
from tests.support.backups import Backup, contents
from tests.support.billing import bearer
from tests.support.top_ups import PAY, SETTINGS, Topper
from tests.support.world import holding

pytestmark = [pytest.mark.settings(**SETTINGS), pytest.mark.catalog("[top_up]")]

AN_HOUR, A_DAY = 3600, 86_400
CLOSE, REOPEN = "/api/v1/admin/accounts/close", "/api/v1/admin/accounts/reopen"


async def later(world, seconds=60):
    """Time passes, and the mark rises as workers would raise it."""
    world.stripe.advance(seconds)
    await world.runtime.keep_mark()


async def backed_up(world):
    await later(world)
    backup = await Backup.of(world)
    await later(world)
    return backup


async def members(world):
    listed = (await world.as_admin("GET", "/api/v1/admin/orgs/7/members")).json()["members"]
    return {member["user_id"]: member["billing"] for member in listed}


async def status_with(world, secret):
    return (await world.http.get("/api/v1/credits/balance", headers=bearer(secret))).status_code


@pytest.fixture
async def eventful(world, topper):
    """A restore that has forgotten one of everything."""
    key, world.user_key = await create_key(world.pool, "cdk_", "user", "u5")
    for user in ("gone", "demoted", "back"):
        await world.as_admin("PUT", f"/api/v1/admin/orgs/7/members/{user}", {"billing": True})
    await world.give(60, user_id="u2")
    await (quitter := Topper(world, "u2")).agree()
    await world.give(5, AN_HOUR, user_id="u3")
    await world.give(9, user_id="u4")
    backup = await backed_up(world)

    await topper.spend(20)
    await topper.work()
    await quitter.ask("DELETE")
    await world.as_admin("DELETE", f"/api/v1/admin/keys/{key.id}")
    await world.as_admin("PUT", "/api/v1/admin/orgs/7/members/demoted", {"billing": False})
    for user in ("gone", "back"):
        await world.as_admin("DELETE", f"/api/v1/admin/orgs/7/members/{user}")
    await world.as_admin("PUT", "/api/v1/admin/orgs/7/members/back", {"billing": True})
    for path, user in ((CLOSE, "u4"), (CLOSE, "u3"), (REOPEN, "u3")):
        (await world.as_admin("POST", path, {"user_id": user})).raise_for_status()
    await later(world, 2 * AN_HOUR)
    await backup.restore()
    return key


async def test_what_was_revoked_is_revoked_again_and_what_was_undone_is_not(world, topper, eventful):
    assert await status_with(world, world.user_key) == 200
    report = await recover(world.runtime)
    assert report.is_clean
    assert sorted(report.repairs) == [
        "close user:u4",
        "end the top-up rule of user:u2",
        "remove user:gone from org:7",
        f"revoke key {eventful.id}",
        "take billing of org:7 from user:demoted",
    ]
    assert await status_with(world, world.user_key) == 401
    assert await members(world) == {"back": True, "demoted": False}
    assert (await Topper(world, "u2").rule())["code"] == "no_top_up"
    assert [await world.balance(f"user:u{n}") for n in (1, 3, 4)] == ["160", "5", "0"]
    assert (await topper.rule())["used_this_month"] == 1


async def test_twice_is_as_once(world, eventful):
    first = await recover(world.runtime)
    once = await contents(world.pool, but=["installation"])
    await later(world)
    second = await recover(world.runtime)
    assert await contents(world.pool, but=["installation"]) == once
    assert (second.repairs, second.events, second.top_ups, second.grants) == ([], 0, 0, 0)
    assert (second.lost_since, second.grants_until) == (first.lost_since, first.grants_until)


async def test_a_dry_run_says_what_a_real_one_does_and_changes_nothing(world, eventful):
    await world.runtime.keep_mark()
    before, events = await contents(world.pool), len(world.stripe.events)
    dry = await recover(world.runtime, dry_run=True)
    assert (await contents(world.pool), len(world.stripe.events)) == (before, events)
    real = await recover(world.runtime)
    assert (dry.lost_since, dry.repairs, dry.top_ups, dry.grants) == (real.lost_since, real.repairs, 1, 1)
    assert 0 < dry.events <= real.events  # ending a consent makes events of its own


async def test_with_redis_lost_too_rules_follow_stripe(world, topper):
    backup = await backed_up(world)
    backed_up_at = world.clock.now() - timedelta(seconds=60)
    await topper.put(below="5", max_per_month=1)
    await backup.restore(losing_redis=True)
    await later(world, A_DAY)  # creditd serves for a while before anyone runs the command
    report = await recover(world.runtime)
    assert (report.lost_since, report.repairs) == (backed_up_at, ["lower the top-up rule of user:u1"])
    assert (await topper.rule())["below"] == "5"


async def test_top_ups_go_on_once_it_has_run_and_not_if_it_failed(world, topper):
    await (await backed_up(world)).restore()
    await topper.spend(60)
    world.stripe.fail_next(1, 400, "/v1/events")
    with pytest.raises(StripeFailed):
        await recover(world.runtime)
    await topper.work(60)
    assert topper.attempts == []
    await recover(world.runtime)
    await topper.work(60)
    assert topper.attempts == ["succeeded"]


async def test_a_key_that_got_the_id_of_a_lost_one_is_not_revoked(world):
    backup = await backed_up(world)
    lost, _ = await create_key(world.pool, "cdk_", "user", "u5")
    await world.as_admin("DELETE", f"/api/v1/admin/keys/{lost.id}")
    await backup.restore()
    new, secret = await create_key(world.pool, "cdk_", "user", "u6")
    assert (new.id, (await recover(world.runtime)).repairs) == (lost.id, [])
    assert await status_with(world, secret) == 200


async def test_a_spend_that_is_sent_again_takes_the_free_credits_that_it_took_before(world, losing_redis):
    world.stripe.buy(100)
    await world.deliver()
    await world.give(30, AN_HOUR)
    await world.as_service("/spend", {"user_id": "u1", "amount": "4"}, key="kept")
    backup = await backed_up(world)
    await world.as_service("/spend", {"user_id": "u1", "amount": "20"}, key="lost")
    await later(world, 2 * AN_HOUR)
    assert await world.balance() == "100"
    await backup.restore(losing_redis=losing_redis)
    assert await world.balance() == "100"  # the free credits expire again

    await recover(world.runtime)
    for key, amount in (("kept", "4"), ("lost", "20")):
        await world.as_service("/spend", {"user_id": "u1", "amount": amount}, key=key)
    assert await world.balance() == "106"
    await later(world, A_DAY)
    assert await world.balance() == "100"


async def test_a_plans_month_that_ended_meanwhile_gets_a_day_more(world):
    subscription = await world.subscribed()
    month = int(await world.balance())
    world.stripe.advance(world.stripe.period_left_s(subscription) - AN_HOUR)
    backup = await backed_up(world)
    await world.advance(3 * AN_HOUR)
    renewed = int(await world.balance())
    await later(world)
    await backup.restore()
    assert (await recover(world.runtime)).differences == 0
    await world.spend(month)
    await later(world, A_DAY)
    assert int(await world.balance()) == renewed


async def test_a_locked_account_is_named_and_stops_no_other(world):
    for user in ("u1", "u2"):
        await world.give(5, AN_HOUR, user_id=user)
    await (await backed_up(world)).restore()
    async with holding(world):
        report = await recover(world.runtime)
    assert any("locked" in line for line in report.unfinished)
    assert (await recover(world.runtime)).grants == 1
    await later(world, 2 * AN_HOUR)
    assert (await world.balance("user:u1"), await world.balance("user:u2")) == ("5", "5")


async def test_sequences_go_on_rising(world, losing_redis):
    async def highest():
        return await world.pool.fetchval("SELECT max(sequence) FROM notifications")

    await world.give(1)
    backup = await backed_up(world)
    for _ in range(3):
        await world.give(1)
    sent = await highest()
    await backup.restore(losing_redis=losing_redis)
    await (recover(world.runtime) if losing_redis else world.runtime.keep_mark())
    await world.give(1)
    assert sent < await highest() < 2**53  # which JavaScript reads exactly


async def test_with_no_loss_it_says_so(world):
    await later(world)
    report = await recover(world.runtime)
    assert (report.is_noticed, report.repairs, report.is_clean) == (False, [], True)
    assert not (await read_marks(world.pool)).is_halted


async def test_top_ups_stay_halted_while_a_rule_could_not_be_ended_again(world, topper):
    backup = await backed_up(world)
    world.stripe.fail_next(100, 400, "/v1/customers")  # so that only Redis remembers
    assert (await topper.ask("DELETE")).status_code == 202
    world.stripe.failures.clear()
    await backup.restore()
    async with holding(world):
        assert not (await recover(world.runtime)).is_clean
    await topper.spend(60)
    await topper.work(2 * A_DAY)
    assert (await recover(world.runtime)).repairs == ["end the top-up rule of user:u1"]
    await topper.work(60)
    assert topper.attempts == []


@pytest.mark.parametrize("whose", [{"user_id": "u5"}, {"org_id": 7}])
async def test_what_a_closing_revoked_stays_revoked_though_the_account_was_reopened(world, whose):
    _, secret = await create_key(world.pool, "cdk_", "user", "u5")
    await world.as_admin("PUT", "/api/v1/admin/orgs/7/members/u5", {"billing": True})
    backup = await backed_up(world)
    for path in (CLOSE, REOPEN):
        (await world.as_admin("POST", path, whose)).raise_for_status()
    status = await status_with(world, secret)
    await backup.restore()
    await recover(world.runtime)
    assert (await status_with(world, secret), await members(world)) == (status, {})


async def test_a_closing_from_before_the_loss_is_not_repeated(world):
    await world.as_admin("POST", CLOSE, {"user_id": "u1"})
    await world.runtime.ledger.run(ReopenAccount("user:u1"))  # as when Redis misses a reopening
    await later(world, A_DAY)
    assert (await recover(world.runtime, world.clock.now())).repairs == []


async def test_a_second_run_prolongs_no_grant_that_was_made_since_the_first(world):
    await (await backed_up(world)).restore()
    await recover(world.runtime)
    await later(world)
    await world.give(30, AN_HOUR)
    await later(world, 2 * AN_HOUR)
    assert ((await recover(world.runtime)).grants, await world.balance()) == (0, "0")


async def test_the_open_top_up_of_a_forgotten_rule_is_voided(world):
    await world.give(60)
    backup = await backed_up(world)
    await (topper := Topper(world)).agree()
    await topper.spend(60)
    world.stripe.fail_next(1, 500, PAY)
    await topper.work()
    await backup.restore()
    assert (await recover(world.runtime)).is_clean
    assert [invoice.status for invoice in topper.invoices] == ["void"]
