"""Closing an account. Every step is safe to repeat, and a worker finishes a closing that was interrupted.

The account is marked closed first. A concurrent checkout then either sees the mark, or is found and expired here.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from msgspec import Struct

from shared.core.errors import StripeFailed, Unavailable
from shared.flows.payments.verify import expire_checkout, settle_answer
from shared.flows.subscriptions.checkout import subscription_lease
from shared.flows.topups.consent import delete_rule, end_consents
from shared.gateway.calls import StripeRefused
from shared.identity.accounts import end_memberships, list_members
from shared.identity.keys import keys_by_id, revoke_keys_of
from shared.inbox import store as inbox
from shared.ledger.commands import CloseAccount, ReopenAccount
from shared.ledger.model import Account
from shared.payments.emails import forget_emails
from shared.payments.store import pending_payments
from shared.postgres.database import transaction, write
from shared.postgres.pool import Pool
from shared.recovery.journal import AccountClosed, KeyRevoked, MemberDemoted, MemberRemoved
from shared.recovery.tasks import NewTask, Task, attempt, drop_task, recording_tasks, tasks_of
from shared.redis.live import key_topic
from shared.runtime import Runtime
from shared.subscriptions.model import ENDED

_MEMBERS_JOURNALLED = 5000
_FORGOTTEN_AT_ONCE = 2000

# Includes subscriptions that a checkout or an invoice names, but for which no event has arrived yet.
_RUNNING = """
SELECT id FROM subscriptions WHERE account = $1 AND state ->> 'status' <> ALL($2)
UNION SELECT subscription FROM (
    SELECT subscription COLLATE "C" FROM payments WHERE account = $1 AND subscription IS NOT NULL
    UNION SELECT subscription FROM invoices WHERE account = $1
) AS named WHERE NOT EXISTS (SELECT FROM subscriptions WHERE id = subscription)
"""

_SUBSCRIPTIONS = "SELECT id FROM subscriptions WHERE account = $1"

_LATE = """
FROM late_payments JOIN accounts ON id = account WHERE arrived_at >= closed_at AND credits > (
    SELECT coalesce(sum(amount), 0) FROM takings WHERE source = late_payments.source AND amount > 0
)
"""


class _StillPayable(Unavailable):
    """Nothing more will be billed, but an invoice could not be voided. Its payment may be processing."""


class LatePayment(Struct, frozen=True):
    account: str
    source: str  # the Checkout Session or invoice
    credits: int
    arrived_at: datetime


async def close_account(runtime: Runtime, account: str) -> Account:
    """Local steps come before calls to Stripe, so that they take effect even while Stripe is down."""
    await write(runtime.pool, recording_tasks([NewTask(account, "closing")], runtime.clock.now()))
    await _close_here(runtime, account)
    for task in await tasks_of(runtime.pool, account):
        if task.kind == "closing":
            problem = await attempt(runtime.pool, task, runtime.clock.now(), finish_closing(runtime, task, again=False))
            if problem and not isinstance(problem, _StillPayable):
                detail = f"The account is closed here, but not yet at Stripe. A worker keeps trying. {problem.detail}"
                problem.detail, problem.args = detail, (detail,)
                raise problem
    return await runtime.ledger.account(account)


async def finish_closing(runtime: Runtime, task: Task, *, again: bool = True) -> None:
    """The task of a closing. With `again` it repeats the local steps too, as its request may have been interrupted."""
    account = task.account
    async with subscription_lease(runtime, account):
        if (await runtime.ledger.account(account)).closed_at is None:  # it was reopened, or never closed
            return
        if again:
            await _close_here(runtime, account)
        await _cancel_subscriptions(runtime, account)
        if pending := [each for each in await pending_payments(runtime.pool, account) if not each.is_top_up]:
            for payment in pending:
                await expire_checkout(runtime, payment)
            await _cancel_subscriptions(runtime, account)  # one of those checkouts may have been paid
        await _void_invoices(runtime, account)


async def reopen_account(runtime: Runtime, account: str) -> Account:
    """Nothing that was cancelled or has expired is restored. The remaining months of a paid year are still granted."""
    async with subscription_lease(runtime, account):  # so that no worker is in the middle of closing it
        reopened = await runtime.ledger.run(ReopenAccount(account))
    await runtime.journal.remove(AccountClosed(account))
    await drop_task(runtime.pool, account, "closing")
    await runtime.pool.execute("DELETE FROM late_payments WHERE account = $1", account)
    return reopened


async def late_payments(pool: Pool, *, limit: int) -> list[LatePayment]:
    """Payments that arrived for closed accounts and are not fully refunded, newest first."""
    query = f"SELECT account, source, credits, arrived_at {_LATE} ORDER BY arrived_at DESC LIMIT $1"
    return [LatePayment(*row) for row in await pool.fetch(query, limit)]


async def count_late_payments(pool: Pool) -> int:
    count: int = await pool.fetchval(f"SELECT count(*) {_LATE}")
    return count


async def _close_here(runtime: Runtime, account: str) -> None:
    await _expire_balance(runtime, account)
    await runtime.journal.add(AccountClosed(account))
    await _revoke_access(runtime, account)
    await forget_emails(runtime.pool, account)
    while await inbox.forget(runtime.pool, account, _FORGOTTEN_AT_ONCE):
        pass
    await _end_top_ups(runtime, account)


async def _expire_balance(runtime: Runtime, account: str) -> None:
    before = None
    while True:
        closed = await runtime.ledger.run(CloseAccount(account))
        if not closed.balance or before == (closed.balance, closed.held):
            return
        before = closed.balance, closed.held


async def _revoke_access(runtime: Runtime, account: str) -> None:
    """Revoke the account's keys and memberships. The announcement closes their open WebSockets."""
    kind, _, owner = account.partition(":")
    keys = await revoke_keys_of(runtime.pool, owner) if kind == "user" else []
    members = [] if kind == "user" else await list_members(runtime.pool, owner, limit=_MEMBERS_JOURNALLED)
    async with transaction(runtime.pool) as connection:
        organisations = await end_memberships(connection, account)
    runtime.announcer.announce([*map(key_topic, keys), *organisations])
    # Each on its own, as a reopening strikes the closing from the journal, and brings none of these back.
    left = [(each, owner) for each in organisations] if kind == "user" else [(account, m.user_id) for m in members]
    await runtime.journal.add(
        *(KeyRevoked(key.id, key.created_at) for key in (await keys_by_id(runtime.pool, keys)).values()),
        *(revocation(*membership) for membership in left for revocation in (MemberRemoved, MemberDemoted)),
    )


async def _end_top_ups(runtime: Runtime, account: str) -> None:
    await delete_rule(runtime, account)
    if account.startswith("user:"):
        await end_consents(runtime, account.removeprefix("user:"))


async def _cancel_subscriptions(runtime: Runtime, account: str) -> None:
    for (subscription,) in await runtime.pool.fetch(_RUNNING, account, list(ENDED)):
        try:
            ended = await runtime.gateway.cancel_subscription(subscription)
        except StripeRefused as refusal:  # it may have ended already
            try:
                ended = await runtime.gateway.subscription(subscription, None)
            except StripeRefused as error:
                if error.http_status == 404:  # test data can be deleted
                    continue
                raise
            if ended.state.status not in ENDED:
                raise refusal from None
        await settle_answer(runtime, ended)


async def _void_invoices(runtime: Runtime, account: str) -> None:
    """Cancelling a subscription leaves its failed renewal open, and the customer could still pay that."""
    failures: list[StripeFailed] = []
    for (subscription,) in await runtime.pool.fetch(_SUBSCRIPTIONS, account):
        with _noting(failures):
            for invoice in await runtime.gateway.payable_invoices(subscription):
                with _noting(failures):
                    await runtime.gateway.void_invoice(invoice)
    if failures:
        raise _StillPayable("busy", f"An invoice may still be payable. {failures[0].detail}")


@contextmanager
def _noting(failures: list[StripeFailed]) -> Iterator[None]:
    """Go on after a failure, so that one invoice holds up no other. What Stripe no longer has cannot be paid."""
    try:
        yield
    except StripeFailed as error:
        if not (isinstance(error, StripeRefused) and error.stripe_code == "resource_missing"):
            failures.append(error)
