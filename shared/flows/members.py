"""Changing who belongs to an organisation. A member who may no longer handle billing has their top-up rule paused."""

from functools import partial

from shared.flows.topups.consent import end_consents, withdraw_consent
from shared.identity.accounts import Member, find_member, org_account, put_member, remove_member
from shared.runtime import Runtime


async def set_member(runtime: Runtime, member: Member) -> None:
    before = await find_member(runtime.pool, member.org_id, member.user_id)
    if before and before.billing and not member.billing:
        # Both in one transaction: once `billing` is gone, a repeat of this request could not tell that they had it.
        await withdraw_consent(runtime, member.user_id, org_account(member.org_id), partial(put_member, member=member))
    else:
        await put_member(runtime.pool, member)


async def dismiss_member(runtime: Runtime, org_id: int | str, user_id: str) -> None:
    """Their access ends first, even if the account is locked. That waits for a rule which they are saving just now."""
    await remove_member(runtime.pool, org_id, user_id)
    runtime.announcer.announce([org_account(org_id)])  # which closes their WebSockets
    await end_consents(runtime, user_id, org_account(org_id))
