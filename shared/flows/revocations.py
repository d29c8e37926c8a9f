"""Revoking again what a loss of writes has brought back."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from shared.flows.closing import close_account
from shared.flows.members import dismiss_member, set_member
from shared.flows.topups.consent import limit_consent
from shared.identity import keys
from shared.identity.accounts import find_member, user_account
from shared.recovery.journal import AccountClosed, ConsentChanged, KeyRevoked, MemberDemoted, MemberRemoved, Revocation
from shared.redis.live import key_topic
from shared.runtime import Runtime
from shared.topups.store import find_rule


class Repair(NamedTuple):
    what: str
    make: Callable[[], Awaitable[object]]


async def repair_for(runtime: Runtime, revocation: Revocation) -> Repair | None:
    """None if Postgres has not forgotten it. This changes nothing."""
    match revocation:
        case KeyRevoked(key_id, created_at):
            key = (await keys.keys_by_id(runtime.pool, [key_id])).get(key_id)
            if key and key.created_at == created_at and key.revoked_at is None:
                return Repair(f"revoke key {key_id}", partial(_revoke_key, runtime, key_id))
        case MemberRemoved(account, user_id):
            if member := await find_member(runtime.pool, account.removeprefix("org:"), user_id):
                what = f"remove {user_account(user_id)} from {account}"
                return Repair(what, partial(dismiss_member, runtime, member.org_id, user_id))
        case MemberDemoted(account, user_id):
            if (member := await find_member(runtime.pool, account.removeprefix("org:"), user_id)) and member.billing:
                what = f"take billing of {account} from {user_account(user_id)}"
                return Repair(what, partial(set_member, runtime, replace(member, billing=False)))
        case ConsentChanged(account, record):
            rule = await find_rule(runtime.pool, account)
            consent = rule.consent if rule else None
            if consent and consent.session == record.session and not consent.is_upheld_by(record):
                what = rule_change(account, is_lowered=record.terms is not None)
                return Repair(what, partial(limit_consent, runtime, account, record))
        case AccountClosed(account):
            if await runtime.pool.fetchval("SELECT closed_at FROM accounts WHERE id = $1", account) is None:
                return Repair(f"close {account}", partial(close_account, runtime, account))
    return None


def rule_change(account: str, *, is_lowered: bool) -> str:
    return f"{'lower' if is_lowered else 'end'} the top-up rule of {account}"


async def _revoke_key(runtime: Runtime, key_id: int) -> None:
    await keys.revoke_key(runtime.pool, key_id)
    runtime.announcer.announce([key_topic(key_id)])
