"""Making an account's Stripe customer on its first checkout, or linking one that exists."""

import hashlib
from uuid import uuid4

import structlog
from msgspec import Struct

from shared.core.errors import Conflict
from shared.gateway.calls import StripeRefused
from shared.inbox import store as inbox
from shared.payments.customers import find_customer
from shared.postgres.database import lock_ids, transaction
from shared.postgres.leases import lease
from shared.postgres.pool import Pool
from shared.runtime import Runtime

log = structlog.get_logger()


class Email(Struct, frozen=True):
    address: str
    replaces: bool  # whether to overwrite an address that the customer already has


async def ensure_customer(runtime: Runtime, account: str, email: Email | None = None) -> str:
    pool = runtime.pool
    if (customer := await find_customer(pool, account)) is None:
        async with lease(pool, f"customer:{account}"):
            customer = await find_customer(pool, account) or await _create(runtime, account, email)
    if email:
        await _put_email(runtime, customer, email)
    return customer


async def _create(runtime: Runtime, account: str, given: Email | None) -> str:
    email = given.address if given else None
    # The idempotency key is deterministic, so a retry after a timeout or crash gets the same customer.
    [(installation, deleted)] = await runtime.pool.fetch(
        "SELECT id, (SELECT count(*) FROM customers WHERE account = $1) FROM installation", account
    )
    key = hashlib.sha256(f"{installation}:{deleted}:{account}{f':{email}' if email else ''}".encode()).hexdigest()
    try:
        customer = await runtime.gateway.create_customer(account, key, email)
    except StripeRefused as error:
        if email and error.param == "email":
            return await _create(runtime, account, None)
        if error.http_status < 500:
            raise
        # Stripe replays even a 500 for a day under the same idempotency key, so use a new key.
        customer = await runtime.gateway.create_customer(account, uuid4().hex, email)
    await link_customer(runtime.pool, customer, account)
    if email:
        await _note_email(runtime.pool, customer, email)
    return customer


async def _put_email(runtime: Runtime, customer: str, email: Email) -> None:
    """Send each address only once, so edits in Stripe survive. If Stripe refuses it, Checkout asks the buyer."""
    known = await runtime.pool.fetchval("SELECT email FROM customers WHERE id = $1", customer)
    if known == email.address or (known and not email.replaces):
        return
    try:
        address = None if email.replaces else await runtime.gateway.customer_email(customer)
        if not address:
            await runtime.gateway.set_customer_email(customer, address := email.address)
    except StripeRefused as refusal:
        log.warning("the customer's e-mail was not set", customer=customer, status=refusal.http_status)
    else:
        await _note_email(runtime.pool, customer, address)


async def _note_email(pool: Pool, customer: str, email: str) -> None:
    await pool.execute("UPDATE customers SET email = $2 WHERE id = $1", customer, email)


async def link_customer(pool: Pool, customer: str, account: str) -> None:
    """Link a customer to an account permanently, and wake the events that were waiting for that link."""
    async with transaction(pool) as connection:
        await lock_ids(connection, {customer})
        owner = await connection.fetchval(
            """INSERT INTO customers (id, account) VALUES ($1, $2)
               ON CONFLICT (id) DO UPDATE SET linked_at = now() RETURNING account""",
            customer,
            account,
        )
        if owner != account:
            raise Conflict("customer_linked", f"{customer} is already linked to {owner}.")
        await inbox.wake(connection, {customer})
