"""The `customers` table: which Stripe customer belongs to which account."""

from collections.abc import Collection

from shared.postgres.database import Reader


async def find_customer(reader: Reader, account: str) -> str | None:
    customer: str | None = await reader.fetchval(
        "SELECT id FROM customers WHERE account = $1 AND NOT deleted ORDER BY linked_at DESC LIMIT 1", account
    )
    return customer


async def load_owners(reader: Reader, customers: Collection[str]) -> dict[str, str]:
    if not customers:
        return {}
    rows = await reader.fetch("SELECT id, account FROM customers WHERE id = ANY($1)", list(customers))
    return {row[0]: row[1] for row in rows}


async def mark_deleted(writer: Reader, customers: Collection[str]) -> None:
    """The accounts get a new customer at their next checkout. The old link is kept for late events."""
    if customers:
        await writer.execute("UPDATE customers SET deleted = true WHERE id = ANY($1)", list(customers))
