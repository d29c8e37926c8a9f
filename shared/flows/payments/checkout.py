"""Opening a checkout. Its payment is recorded only after Stripe has answered, so a failure leaves none."""

from collections.abc import Awaitable, Callable

from msgspec import Struct
from msgspec.structs import replace

from shared.core.credits import ONE
from shared.flows.payments.customers import Email, ensure_customer
from shared.flows.payments.verify import expire_checkout
from shared.gateway.calls import CustomerGone
from shared.gateway.client import OpenedSession
from shared.gateway.facts import Mode
from shared.gateway.sessions import Goods, Sale
from shared.ledger.commands import require_open
from shared.ledger.reads import find_accounts
from shared.payments.customers import mark_deleted
from shared.payments.emails import forget_emails
from shared.payments.model import FIRST_CHECK, Payment, PaymentItem
from shared.payments.quotes import expiring_credits, total_cents, total_credits
from shared.payments.store import add_payment, load_payments
from shared.postgres.database import transaction, write
from shared.postgres.idempotency import IdempotencyKey, find_records, saving_records
from shared.postgres.leases import lease
from shared.runtime import Runtime


class Order(Struct, frozen=True):
    """The buyer and the checkout options, which are the same for purchases and subscriptions."""

    account: str
    success_url: str
    cancel_url: str
    promotion_codes: bool
    attempt: IdempotencyKey | None
    email: Email | None = None


async def once(runtime: Runtime, order: Order, start: Callable[[], Awaitable[Payment]]) -> Payment:
    """Start a checkout, unless the order's idempotency key has one already."""
    if order.attempt is None:
        return await start()
    async with lease(runtime.pool, f"checkout:{order.attempt.id}"):
        for record in (await find_records(runtime.pool, [order.attempt])).values():
            session_id = order.attempt.repeats(record)
            return (await load_payments(runtime.pool, [session_id]))[session_id]
        return await start()


async def start_purchase(runtime: Runtime, order: Order, items: list[PaymentItem]) -> Payment:
    goods = [Goods(item.name, item.price_cents, item.quantity) for item in items]
    terms = runtime.catalog.currency, total_credits(items) * ONE, expiring_credits(items)
    session = await sell(runtime, order, lambda sale: runtime.gateway.open_purchase(sale, goods, *terms))
    return await record_checkout(runtime, order, session, "payment", items)


async def sell(
    runtime: Runtime, order: Order, open_session: Callable[[Sale], Awaitable[OpenedSession]]
) -> OpenedSession:
    """Open a session for the account's Stripe customer. If Stripe does not know that customer, use a new one."""
    require_open(*await find_accounts(runtime.pool, [order.account]))
    customer = await ensure_customer(runtime, order.account, order.email)
    sale = Sale(order.account, customer, order.success_url, order.cancel_url, order.promotion_codes)
    try:
        return await open_session(sale)
    except CustomerGone:
        await mark_deleted(runtime.pool, [customer])
    return await open_session(replace(sale, customer=await ensure_customer(runtime, order.account, order.email)))


async def record_checkout(
    runtime: Runtime, order: Order, session: OpenedSession, mode: Mode, items: list[PaymentItem]
) -> Payment:
    now = runtime.clock.now()
    pending = Payment(
        session_id=session.id,
        account=order.account,
        mode=mode,
        status="pending",
        credits=total_credits(items) * ONE,
        total_cents=total_cents(items),
        currency=runtime.catalog.currency,
        created_at=now,
        url=session.url,
        items=items,
        check_at=now + FIRST_CHECK,
        expiring=expiring_credits(items) or None,
    )
    async with transaction(runtime.pool) as connection:
        await write(connection, saving_records([order.attempt.succeeded(session.id)] if order.attempt else []))
        payment = await add_payment(connection, pending)
    [account] = await find_accounts(runtime.pool, [order.account])
    if account.closed_at:  # closed meanwhile, perhaps too early for the closing to see this payment
        await forget_emails(runtime.pool, account.id)
        await expire_checkout(runtime, payment)
    require_open(account)
    return payment
