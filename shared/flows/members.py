"""Changing an organisation's members. A member who loses billing rights also loses any top-up consent they gave."""

from functools import partial

from shared.flows.topups.consent import end_consents, withdraw_consent
from shared.identity.accounts import Member, find_member, org_account, put_member, remove_member
from shared.postgres.database import write
from shared.recovery.journal import MemberDemoted, MemberRemoved
from shared.recovery.tasks import NewTask, Task, drop_task, recording_tasks
from shared.runtime import Runtime


async def set_member(runtime: Runtime, member: Member) -> None:
    account, user_id = org_account(member.org_id), member.user_id
    before = await find_member(runtime.pool, member.org_id, user_id)
    if before and before.billing and not member.billing:
        # One transaction for both: once `billing` is cleared, a retry could not see that consent needs withdrawing.
        await withdraw_consent(runtime, user_id, account, partial(put_member, member=member))
        await runtime.journal.add(MemberDemoted(account, user_id))
    else:
        await put_member(runtime.pool, member)
    await runtime.journal.remove(MemberRemoved(account, user_id), *[MemberDemoted(account, user_id)] * member.billing)


async def dismiss_member(runtime: Runtime, org_id: int | str, user_id: str) -> None:
    """End access first, even if the account is locked. The removal waits for any rule that the member is saving.

    The task keeps their card from being charged until their consent has ended, which a worker sees to if this cannot.
    """
    account = org_account(org_id)
    await write(runtime.pool, recording_tasks([NewTask(account, "member", user_id)], runtime.clock.now()))
    await remove_member(runtime.pool, org_id, user_id)
    runtime.announcer.announce([account])  # closes the member's WebSockets
    # The demotion still holds if they come back without `billing`.
    await runtime.journal.add(MemberRemoved(account, user_id), MemberDemoted(account, user_id))
    await end_consents(runtime, user_id, account)
    await drop_task(runtime.pool, account, "member", user_id)


async def finish_dismissal(runtime: Runtime, task: Task) -> None:
    await end_consents(runtime, task.subject, task.account)
