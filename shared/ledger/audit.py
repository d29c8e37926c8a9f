"""The ledger's audit: recomputes every materialized figure from the records behind it, in one snapshot."""

from collections.abc import Awaitable, Callable
from typing import Self

from msgspec import Struct

from shared.core.credits import format_credits
from shared.postgres.pool import Connection, Pool

TIMEOUT_S = 3600
MAX_LISTED = 1000  # for each check


class Difference(Struct, frozen=True):
    account: str
    check: str
    stored: str
    recomputed: str

    @classmethod
    def of(cls, account: str, check: str, stored: int, recomputed: int) -> Self:
        return cls(account, check, format_credits(stored), format_credits(recomputed))


class Report(Struct, frozen=True):
    ok: bool
    accounts: int
    entries: int
    differences: list[Difference]


def _against_accounts(column: str, sums: str) -> str:
    return f"""
        SELECT coalesce(id, account), coalesce({column}, 0), coalesce(total, 0)
        FROM accounts FULL JOIN ({sums} GROUP BY account) AS sums (account, total) ON account = id
        WHERE coalesce({column}, 0) <> coalesce(total, 0)"""


# Each query gives (account, stored, recomputed) where the two differ.
_CHECKS = {
    "balance equals the sum of entries": _against_accounts("balance", "SELECT account, sum(amount) FROM entries"),
    "available equals what remains in grants": _against_accounts(
        "balance - held", "SELECT account, sum(remaining) FROM grants"
    ),
    "held equals the active holds": _against_accounts(
        "held", "SELECT account, sum(amount) FROM holds WHERE status = 'active'"
    ),
    "deficit equals what reversals still owe": _against_accounts(
        "deficit", "SELECT account, sum(amount) FROM takings WHERE grant_id IS NULL"
    ),
    "deficit equals the last entry's": _against_accounts(
        "deficit",
        """SELECT account, sum(deficit_after) FROM entries
           JOIN accounts ON (account, entries.id) = (accounts.id, last_entry)""",
    ),
    "total purchased equals the purchase entries": _against_accounts(
        "purchased", "SELECT account, sum(amount) FROM entries WHERE type = 'purchase'"
    ),
    "total purchased equals the completed checkouts": _against_accounts(
        "purchased", "SELECT account, sum(credits) FROM payments WHERE mode = 'payment' AND status = 'completed'"
    ),
    "entry count equals the entries": _against_accounts(
        "(SELECT sum(value::bigint) * 1000000 FROM jsonb_each_text(entry_counts))",
        "SELECT account, count(*) * 1000000 FROM entries",
    ),
    "each entry follows from the one before": """
        SELECT account, balance_after, running FROM (
            SELECT account, balance_after, lag(balance_after, 1, 0::bigint) OVER history + amount AS running
            FROM entries WINDOW history AS (PARTITION BY account ORDER BY id)
        ) AS chain WHERE balance_after <> running""",
    "a purchase's reversals equal what was taken back": """
        SELECT account, reversed, coalesce(taken, 0) FROM payments
        LEFT JOIN (SELECT source, sum(amount) AS taken FROM takings GROUP BY source) AS sums ON source = session_id
        WHERE reversed <> coalesce(taken, 0)""",
    "no spend is undone beyond its cost": """
        SELECT account, undone, coalesce(owed, 0) - amount FROM entries JOIN (
            SELECT account, undoes, sum(amount) FROM entries WHERE undoes IS NOT NULL GROUP BY 1, 2
        ) AS undos (account, id, undone) USING (account, id) WHERE undone > coalesce(owed, 0) - amount""",
    "overdrafts equal what spends owed and was not undone": """
        SELECT account, sum(taken), sum(owed) FROM (
            SELECT account, source, amount AS taken, 0 AS owed FROM takings WHERE source LIKE 'overdraft:%'
            UNION ALL SELECT account, debt, 0, greatest(0, owed - (
                SELECT coalesce(sum(amount), 0) FROM entries AS undo WHERE undo.undoes = spend.id
            )) FROM entries AS spend WHERE owed IS NOT NULL
        ) AS both_sides GROUP BY account, source HAVING sum(taken) <> sum(owed)""",
    "a spend equals what it drew from grants": """
        SELECT account, -amount, drawn FROM entries, LATERAL (
            SELECT coalesce(sum((portion ->> 1)::bigint), 0) FROM jsonb_array_elements(portions) AS portion
        ) AS sums (drawn) WHERE portions IS NOT NULL AND drawn <> -amount""",
    "each grant equals the entry that brought it": """
        SELECT account, granted, coalesce(amount, 0) FROM (  -- a purchase has a grant for each expiry, its own the last
            SELECT account, id, amount FROM grants WHERE kind <> 'purchase'
            UNION ALL SELECT account, max(id::text COLLATE "C")::uuid, sum(amount) FROM grants WHERE kind = 'purchase'
            GROUP BY account, source
        ) AS sums (account, id, granted) LEFT JOIN entries USING (account, id) WHERE granted IS DISTINCT FROM amount""",
    "each period brings one allowance": """
        SELECT account, count(*) * 1000000, 1000000 FROM entries WHERE type = 'bonus' AND reference_type = 'allowance'
        GROUP BY account, reference_id HAVING count(*) > 1""",
}


async def check(connection: Connection, name: str, query: str) -> list[Difference]:
    rows = await connection.fetch(f"{query} LIMIT {MAX_LISTED}", timeout=TIMEOUT_S)
    return [Difference.of(account, name, int(stored), int(recomputed)) for account, stored, recomputed in rows]


async def audit(pool: Pool, *more: Callable[[Connection], Awaitable[list[Difference]]]) -> Report:
    """`more` are further checks, which see the same snapshot."""
    async with pool.acquire() as connection, connection.transaction(isolation="repeatable_read", readonly=True):
        differences = []
        for name, query in _CHECKS.items():
            differences += await check(connection, name, query)
        for further in more:
            differences += await further(connection)
        [(accounts, entries)] = await connection.fetch(
            "SELECT (SELECT count(*) FROM accounts), (SELECT count(*) FROM entries)", timeout=TIMEOUT_S
        )
    return Report(not differences, accounts, entries, differences)
