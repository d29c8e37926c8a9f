"""Operator actions. The console, API and CLI all call these functions, so an action is logged the same way by each."""

from datetime import UTC, datetime
from uuid import UUID

from redis.asyncio import Redis

from shared.admin.log import Operator
from shared.core.clock import format_time
from shared.core.credits import format_credits
from shared.core.errors import Conflict, Invalid
from shared.events import pipeline
from shared.flows import closing
from shared.flows.members import dismiss_member, set_member
from shared.flows.payments import customers
from shared.flows.payments.verify import fetch_payment, settle_payment
from shared.identity import keys
from shared.identity.accounts import Member, org_account, user_account
from shared.inbox import store as inbox
from shared.ledger.commands import GrantCredits, UndoSpend
from shared.ledger.model import Account, Entry
from shared.notifications import store as outbox
from shared.payments.model import Payment
from shared.recovery.journal import Journal, KeyRevoked
from shared.redis.live import key_topic, publish
from shared.redis.owner import installation_id
from shared.runtime import Runtime

_REPLAYS_AT_ONCE = 5000
_FIRST_EXPIRY, _LAST_EXPIRY = (datetime(year, 1, 1, tzinfo=UTC) for year in (1970, 9999))


def check_expiry(expires_at: datetime | None) -> None:
    if expires_at and not _FIRST_EXPIRY < expires_at < _LAST_EXPIRY:
        raise Invalid("invalid_expiry", "expires_at must be in the future and before the year 9999; omit it for never")


async def grant(operator: Operator, runtime: Runtime, give: GrantCredits) -> Entry:
    until = f" until {format_time(give.expires_at)}" if give.expires_at else ""
    detail = f"{give.kind} of {format_credits(give.amount)}{until}: {give.cause.description}"
    async with operator.does("grant", give.account, detail, once=give.attempt.id):
        return await runtime.ledger.run(give)


async def undo(operator: Operator, runtime: Runtime, command: UndoSpend) -> Entry:
    async with operator.does("undo", command.account, f"spend {command.spend.id}", once=command.attempt.id) as doing:
        entry = await runtime.ledger.run(command)
        doing.detail = f"{format_credits(entry.amount)} of {doing.detail}"
        return entry


async def close_account(operator: Operator, runtime: Runtime, account: str) -> Account:
    async with operator.does("close", account) as doing:
        doing.has_effect = True  # keep the log row even if a later step is refused: the first step always applies
        return await closing.close_account(runtime, account)


async def reopen_account(operator: Operator, runtime: Runtime, account: str) -> Account:
    async with operator.does("reopen", account):
        return await closing.reopen_account(runtime, account)


async def link_customer(operator: Operator, runtime: Runtime, customer: str, account: str) -> None:
    async with operator.does("link_customer", account, customer):
        await customers.link_customer(runtime.pool, customer, account)
    await pipeline.retry_woken_by(runtime, customer)


async def add_member(operator: Operator, runtime: Runtime, member: Member) -> None:
    detail = f"{user_account(member.user_id)}{', with billing' * member.billing}"
    async with operator.does("add_member", org_account(member.org_id), detail):
        await set_member(runtime, member)


async def remove_member(operator: Operator, runtime: Runtime, org_id: int | str, user_id: str) -> None:
    async with operator.does("remove_member", org_account(org_id), user_account(user_id)):
        await dismiss_member(runtime, org_id, user_id)


async def check_payment(operator: Operator, runtime: Runtime, session_id: str) -> Payment:
    async with operator.does("check_payment", detail=session_id) as doing:
        payment = await settle_payment(runtime, await fetch_payment(runtime, session_id, with_intent=True))
        doing.account = payment.account
        return payment


async def create_key(
    operator: Operator, prefix: str, role: keys.Role, user_id: str | None, name: str | None, once: str | None = None
) -> tuple[keys.ApiKey, str]:
    async with operator.does("create_key", detail=f"a {role} key", once=once) as doing:
        if doing.is_repeat:
            raise Conflict("idempotency_key_reused", "This form was sent already, and a key is shown only once.")
        key, secret = await keys.create_key(operator.pool, prefix, role, user_id, name)
        doing.account, doing.detail = _about(key)
        return key, secret


async def revoke_key(operator: Operator, key_id: int, redis: Redis | None = None) -> None:
    """With Redis, the key's WebSockets close at once, and `recover` can revoke it again after a restore."""
    async with operator.does("revoke_key", detail=f"key {key_id}") as doing:
        key = await keys.revoke_key(operator.pool, key_id)
        doing.account, doing.detail = _about(key)
    if redis:
        await Journal(redis, await installation_id(operator.pool)).add(KeyRevoked(key.id, key.created_at))
        await publish(redis, {(key_topic(key_id), None)})


def _about(key: keys.ApiKey) -> tuple[str | None, str]:
    return key.user_id and f"user:{key.user_id}", f"{key.role} key {key.id}: {key.label}"


async def replay_event(operator: Operator, runtime: Runtime, event_id: str) -> inbox.Event:
    async with operator.does("replay_event", detail=event_id) as doing:
        event = await pipeline.replay(runtime, event_id)
        doing.account, doing.detail = event.account, f"{event.id}: {event.status}"
        return event


async def replay_notifications(operator: Operator, notification_id: UUID | None) -> int:
    """Replay one notification, or all failed ones if no id is given. Returns how many were replayed."""
    async with operator.does("replay_notification", detail=str(notification_id or "all that failed")) as doing:
        if notification_id:
            await outbox.replay(operator.pool, notification_id)
            return 1
        count = 0
        while some := await outbox.replay_failed(operator.pool, _REPLAYS_AT_ONCE):
            count += some
        doing.detail += f": {count}"
        return count
