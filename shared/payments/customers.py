"""Stripe customers: one for each account, made on its first checkout or linked by an operator."""

import hashlib
from collections.abc import Collection
from uuid import uuid4

from shared.database import Pool, Reader, lock_ids, transaction
from shared.errors import Conflict
from shared.events import inbox
from shared.gateway.client import StripeRefused
from shared.leases import lease
from shared.runtime import Runtime


async def find_customer(reader: Reader, account: str) -> str | None:
    customer: str | None = await reader.fetchval(
        "SELECT id FROM customers WHERE account = $1 AND NOT deleted ORDER BY linked_at DESC LIMIT 1", account
    )
    return customer


async def ensure_customer(runtime: Runtime, account: str) -> str:
    pool = runtime.pool
    if customer := await find_customer(pool, account):
        return customer
    async with lease(pool, f"customer:{account}"):
        if customer := await find_customer(pool, account):
            return customer
        # The same key finds the same customer again if we timed out or crashed before storing it.
        [(installation, deleted)] = await pool.fetch(
            "SELECT id, (SELECT count(*) FROM customers WHERE account = $1) FROM installation", account
        )
        key = hashlib.sha256(f"{installation}:{deleted}:{account}".encode()).hexdigest()
        try:
            customer = await runtime.gateway.create_customer(account, key)
        except StripeRefused as error:
            if error.http_status < 500:
                raise
            # Stripe repeats even a 500 for a day under the key that met it.
            customer = await runtime.gateway.create_customer(account, uuid4().hex)
        await link_customer(pool, customer, account)
        return customer


async def link_customer(pool: Pool, customer: str, account: str) -> None:
    """Link for good, and wake the events that were waiting to learn whose they are."""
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


async def load_owners(reader: Reader, customers: Collection[str]) -> dict[str, str]:
    if not customers:
        return {}
    rows = await reader.fetch("SELECT id, account FROM customers WHERE id = ANY($1)", list(customers))
    return {row[0]: row[1] for row in rows}


async def mark_deleted(writer: Reader, customers: Collection[str]) -> None:
    """Their accounts get a new customer at the next checkout. The link stays, for late events."""
    if customers:
        await writer.execute("UPDATE customers SET deleted = true WHERE id = ANY($1)", list(customers))
