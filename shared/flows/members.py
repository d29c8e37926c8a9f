"""Changing who belongs to an organisation. A member who may no longer handle billing has their top-up rule paused."""

from functools import partial

from shared.flows.topups.consent import end_consents, withdraw_consent
from shared.identity.accounts import Member, find_member, org_account, put_member, remove_member
from shared.recovery.journal import MemberDemoted, MemberRemoved
from shared.runtime import Runtime


async def set_member(runtime: Runtime, member: Member) -> None:
    before = await find_member(runtime.pool, member.org_id, member.user_id)
    if before and before.billing and not member.billing:
        # One transaction for both: once `billing` is cleared, a retry could not see that consent needs withdrawing.
        await withdraw_consent(runtime, member.user_id, org_account(member.org_id), partial(put_member, member=member))
        await runtime.journal.add(MemberDemoted(member.org_id, member.user_id))
    else:
        await put_member(runtime.pool, member)
    await runtime.journal.remove(MemberRemoved(member.org_id, member.user_id))
    if member.billing:
        await runtime.journal.remove(MemberDemoted(member.org_id, member.user_id))


async def dismiss_member(runtime: Runtime, org_id: int | str, user_id: str) -> None:
    """End access first, even if the account is locked. The removal waits for any rule that the member is saving."""
    await remove_member(runtime.pool, org_id, user_id)
    runtime.announcer.announce([org_account(org_id)])  # closes the member's WebSockets
    await runtime.journal.add(MemberDemoted(org_id, user_id))  # which still holds if they come back without `billing`
    await runtime.journal.add(MemberRemoved(org_id, user_id))
    await end_consents(runtime, user_id, org_account(org_id))
