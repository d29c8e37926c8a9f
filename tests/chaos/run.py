"""One chaos run. The seed fixes the order of faults and the billing history's choices; timing is the machine's.

Catch-up would hide a lost event, so Stripe's Events API stays shut until every acknowledged event has been
looked for. Only then does Redis fail over and get wiped, which nothing but catch-up can make good.
A second act then makes Postgres lose writes.
"""

import asyncio
from random import Random

from tests.chaos.faults import Faults
from tests.chaos.lost_writes import LostWrites
from tests.chaos.rig import open_rig
from tests.chaos.verdict import judge_faults, judge_losses

ACTS = ("faults", "losses")
DEADLINE_S = 1800  # and more for a larger run

_ONCE, _EACH_ROUND = 6, 17  # faults, where no disk can be filled
_MOST_EVENTS_FOR_CATCH_UP = 500  # with each fault that can lose some


def rounds_for(faults):
    return max(1, -(-(faults - _ONCE) // _EACH_ROUND))


async def run_chaos(logs, *, seed, events, rounds, outage_s, stall_s, acts=ACTS):
    """True if nothing was lost, doubled or charged without consent."""
    async with (
        asyncio.timeout(DEADLINE_S + events / 50 + rounds * 120),
        open_rig(logs, seed, events) as rig,
        asyncio.TaskGroup() as tasks,
    ):
        delivering, random, is_right = tasks.create_task(rig.courier.run()), Random(seed), True
        if "faults" in acts:
            is_right = await _inflict_faults(rig, random, events, rounds, outage_s, stall_s)
        if "losses" in acts and is_right:
            is_right = await _lose_writes(rig, random)
        delivering.cancel()
        return is_right


async def _lose_writes(rig, random):
    rig.say("Postgres will now lose writes")
    rig.stripe.failures.clear()
    rig.backend.answer = None
    losses = LostWrites(rig, random)
    await losses.restore()
    await losses.fail_over()
    await losses.restore_without_redis()
    rig.say("every loss is recovered from")
    return await judge_losses(rig, losses)


async def _inflict_faults(rig, random, events, rounds, outage_s, stall_s):
    faults = Faults(rig, random, outage_s, stall_s)
    lossless, lossy = _lossless(rig, faults, rounds), [[faults.fail_redis_over]] * rounds
    random.shuffle(lossless)
    last_events = min(events // len(lossless + lossy), _MOST_EVENTS_FOR_CATCH_UP) * len(lossy)

    async def under_load(plan, count):
        for together in plan:
            billing = tasks.create_task(rig.load.bill(-(-count // len(plan))))
            await asyncio.sleep(random.uniform(0.3, 1))  # so that it strikes in mid-flow
            await faults.inflict(*together)
            await billing
            await rig.keep_up()
            if plan is lossless:  # catch-up must not make these good, so Stripe need not keep them
                rig.stripe.events.clear()
        return await rig.missing_events()

    async with asyncio.TaskGroup() as tasks:
        spenders = [tasks.create_task(rig.load.keep_spending(number)) for number in range(3)]
        spenders.append(tasks.create_task(rig.toppers.keep_coming()))
        spenders.append(tasks.create_task(rig.newcomers.keep_coming()))
        lost_to_crashes = await under_load(lossless, events - last_events)
        unreplicated = await under_load(lossy, last_events) - lost_to_crashes
        rig.say(f"  ({len(unreplicated)} acknowledged events had not reached the replica)")
        await faults.inflict(faults.wipe_redis)
        rig.stripe.failures.clear()
        rig.say("  " + await rig.command("catch-up"))
        await rig.quiet()
        rig.load.spending = False
        await asyncio.gather(*spenders)
        async with rig.database() as pool:
            await rig.toppers.finish(pool)
            await rig.quiet()
    return await judge_faults(rig, faults, lost_to_crashes)


def _lossless(rig, faults, rounds):
    kills = [faults.kill_worker, faults.kill_receiver, faults.kill_api, faults.kill_redis, faults.kill_postgres]
    stalls = [faults.freeze_worker, faults.freeze_postgres, faults.freeze_redis, faults.lock_account]
    disks = [faults.fill_postgres_disk, faults.fill_redis_disk] if rig.stores.has_disks else []
    if not disks:
        rig.say("no disk will be filled: this system does not let `unshare` mount a tmpfs")
    pairs = [
        [faults.kill_postgres, faults.kill_redis],
        [faults.promote_standby, faults.kill_worker],
        [faults.kill_redis, faults.kill_receiver],
        [faults.kill_postgres, faults.kill_api],
        [faults.kill_worker, faults.kill_api],
    ]
    singles = [*[*kills, faults.promote_standby] * rounds, *stalls, *disks, faults.keep_postgres_down]
    return [[fault] for fault in singles] + pairs * rounds
