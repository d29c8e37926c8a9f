"""What a chaos run has left in the database and in the sandbox, compared with the models."""

from shared.admin.audit import audit
from shared.ledger.reads import find_accounts
from shared.subscriptions import model as state
from shared.subscriptions.store import subscriptions_of
from tests.chaos.load import ACCOUNTS
from tests.chaos.unattended import finish_notifying, judge_notifications
from tests.support.model import MILLION


async def judge_faults(rig, faults, lost_to_crashes):
    """Prints the first act's figures. True if nothing is wrong."""
    missing, load = lost_to_crashes | await rig.missing_events(), rig.load
    async with rig.database() as pool:
        expired, wrong_free = await rig.newcomers.judge(pool)
        await finish_notifying(pool, rig.backend)
        wrongly_told = await judge_notifications(pool, rig.backend)
    told, newcomers = len(rig.backend.taken), len(rig.newcomers.wallets)
    print(
        f"\nseed             {load.seed}",
        f"events sent      {rig.courier.sent} ({len(load.used)} of types that creditd uses)",
        f"deliveries       {rig.courier.delivered}",
        f"spends           {load.spends} ({load.overdrafts} overdrawn, {load.undos} undone)",
        f"free credits     {newcomers} newcomers, whose {expired} credits expired; {wrong_free[:5] or 'none wrong'}",
        f"notifications    {told} in {rig.backend.asked} requests; {wrongly_told[:5] or 'none wrong'}",
        f"faults survived  {faults.inflicted.total()} ({faults.overlapping} overlapping)",
        *(f"  back in {seconds:4.1f} s  {name}" for name, seconds in sorted(faults.recovery_s.items())),
        sep="\n",
    )
    return await _judge_books(rig, sorted(missing)) and not (wrong_free or wrongly_told)


async def judge_losses(rig, losses):
    """Prints the second act's figures. True if nothing is wrong."""
    missing = await rig.missing_events()
    print(f"\nlosses of writes {losses.losses}, of {losses.forgotten} spends; {losses.wrong[:5] or 'none wrong'}")
    return await _judge_books(rig, sorted(missing)) and not losses.wrong


async def _judge_books(rig, missing):
    load, model = rig.load, rig.load.history.model
    worth, subscriptions = model.worth(), model.subscriptions()
    short = over = wrong_state = 0
    async with rig.database() as pool:
        for account in await find_accounts(pool, ACCOUNTS):
            worth[account.id] += load.allowance * MILLION
            difference = account.balance - account.deficit - (worth[account.id] - load.spent[account.id])
            short, over = short + (difference < 0), over + (difference > 0)
            if difference:
                posted = "SELECT type, sum(amount)::bigint FROM entries WHERE account = $1 GROUP BY type"
                expected = f"worth {worth[account.id]}, spent {load.spent[account.id]}"
                print(
                    f"{account.id} is off by {difference}: {expected}, posted",
                    dict(await pool.fetch(posted, account.id)),
                )
            current = state.current(await subscriptions_of(pool, account.id))
            found = current and (current.plan, current.state.status, current.ends_with_period)
            wrong_state += found != subscriptions.get(account.id)
        unsettled = await pool.fetch("SELECT type, status, reason FROM events WHERE status IN ('waiting', 'dead')")
        report = await audit(pool)
        top_ups, wrong_top_ups = await rig.toppers.judge(pool)
    charges, unconsented = rig.toppers.consents.judge()
    lost = len(missing) + short
    exited = sum(process.popen.poll() is not None for process in rig.processes)
    errors = rig.logged('"level":"error"')
    print(
        f"top-ups          {top_ups} paid by {len(rig.toppers.cards)} customers; {wrong_top_ups[:5] or 'none wrong'}",
        f"cards charged    {charges} times; {unconsented[:5] or 'each within its consent'}",
        f"processes ended  {exited}",
        f"errors logged    {errors}",
        f"balances right   {len(ACCOUNTS) - short - over} of {len(ACCOUNTS)}",
        f"plans right      {len(ACCOUNTS) - wrong_state} of {len(ACCOUNTS)}",
        f"audit            {'clean' if report.ok else report.differences} ({report.entries} entries)",
        f"waiting or dead  {len(unsettled)} {unsettled[:5] or ''}",
        f"lost             {lost} {missing[:5] or ''}",
        f"doubled          {over}",
        sep="\n",
    )
    faults_found = (lost, over, wrong_state, unsettled, exited, errors, wrong_top_ups, unconsented)
    return report.ok and not (any(faults_found) or rig.courier.abandoned)
