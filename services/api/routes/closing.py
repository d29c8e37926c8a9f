"""Admin routes that close an account, and open it again."""

from typing import Self

from msgspec import UNSET, Struct, UnsetType

from services.api.auth import Access
from services.api.costs import ForAccount
from services.api.error_codes import STRIPE
from services.api.routing import Call, Routes
from shared.admin.actions import close_account, reopen_account
from shared.core.clock import format_time
from shared.core.credits import format_credits
from shared.ledger.model import Account
from shared.payments.store import pending_payments
from shared.recovery.tasks import Pending, pending_for
from shared.views import Credits, Time

routes = Routes("Admin")


class Standing(Struct):
    """On a closed account, a balance was paid for after the closing, and a pending session may still be."""

    account: str
    closed_at: Time | None
    credit_balance: Credits
    credit_deficit: Credits
    pending_sessions: list[str]
    pending: list[Pending] | UnsetType = UNSET  # only while a worker has something left to do at Stripe

    @classmethod
    async def of(cls, call: Call, account: Account) -> Self:
        return cls(
            account.id,
            format_time(account.closed_at) if account.closed_at else None,
            format_credits(account.balance),
            format_credits(account.deficit),
            [payment.session_id for payment in await pending_payments(call.runtime.pool, account.id)],
            await pending_for(call.runtime.pool, account.id) or UNSET,
        )


@routes.add("POST", "/api/v1/admin/accounts/close", Access.ADMIN, errors=STRIPE)
async def close(call: Call, body: ForAccount) -> Standing:
    """End its subscriptions, top-ups, checkouts, keys and memberships, forget its e-mail, and expire its balance.

    The ledger stays. If Stripe fails, the answer is 502 or has `pending`, and a worker finishes the closing.
    """
    return await Standing.of(call, await close_account(call.operator, call.runtime, body.account))


@routes.add("POST", "/api/v1/admin/accounts/reopen", Access.ADMIN, errors=STRIPE)
async def reopen(call: Call, body: ForAccount) -> Standing:
    """Let a closed account buy, and get free credits, again."""
    return await Standing.of(call, await reopen_account(call.operator, call.runtime, body.account))
