"""The full audit: checks the ledger's own sums, then compares the ledger with payments, invoices and usage totals."""

from collections.abc import AsyncIterator, Iterator, Sequence

from shared.ledger import audit as ledger
from shared.ledger.audit import MAX_LISTED, Difference, Report
from shared.payments.reversals import load_reversed_cents, reversed_credits
from shared.payments.store import load_payments
from shared.postgres.pool import Connection, Pool
from shared.subscriptions.billing import Billing, Scope
from shared.subscriptions.invoices import Invoice, Share, by_subscription
from shared.subscriptions.months import Valuation, value_together
from shared.usage import store

_AT_ONCE = 500

# A month is worth the sum of its invoices' shares, and at least 0. The ledger holds that as grants less clawbacks.
_PLAN_CREDITS = """
WITH months AS (
    SELECT coalesce(moved ->> month, account) AS account, subscription,
           greatest(0, sum((share ->> 0)::numeric - coalesce((share ->> 1)::numeric, 0))) AS worth
    FROM invoices, jsonb_each(posted) AS shares (month, share) GROUP BY 1, 2, month
), held AS (
    SELECT grants.account, subscription, amount FROM grants LEFT JOIN invoices ON invoices.id = source
    WHERE kind = 'subscription'
    UNION ALL SELECT takings.account, subscription, -amount FROM takings JOIN invoices ON invoices.id = source
)
SELECT account, sum(amount), sum(worth) FROM (
    SELECT account, subscription, amount, 0 AS worth FROM held
    UNION ALL SELECT account, subscription, 0, worth FROM months
) AS both_sides GROUP BY account, subscription HAVING sum(amount) <> sum(worth)
"""

_INVOICES_APPLIED = """
SELECT account, 0, 1000000 FROM events
WHERE type = 'invoice.paid' AND status = 'applied' AND NOT EXISTS (SELECT FROM invoices WHERE id = object_id)
    AND NOT EXISTS (SELECT FROM invoices WHERE part_of = object_id)
    AND NOT EXISTS (SELECT FROM payments WHERE session_id = object_id AND status = 'completed')
"""

_REVERSED_PURCHASES = """
SELECT session_id FROM payments WHERE mode = 'payment' AND status = 'completed' AND session_id > $1 AND (
    reversed > 0 OR EXISTS (
        SELECT FROM payment_intents JOIN reversals ON payment_intent = payment_intents.id WHERE paid_for = session_id
    )
) ORDER BY session_id LIMIT $2
"""

_SUBSCRIPTIONS = "SELECT DISTINCT subscription FROM invoices WHERE subscription > $1 ORDER BY subscription LIMIT $2"


async def audit(pool: Pool) -> Report:
    return await ledger.audit(pool, _beyond_the_ledger)


async def _beyond_the_ledger(connection: Connection) -> list[Difference]:
    return [
        *await ledger.check(connection, "plan credits equal what their invoices posted", _PLAN_CREDITS),
        *await ledger.check(connection, "each invoice that was applied is recorded", _INVOICES_APPLIED),
        *await ledger.check(connection, "usage totals equal the ledger", store.AGAINST_THE_LEDGER),
        *await _purchases(connection),
        *await _plans(connection),
    ]


async def _purchases(connection: Connection) -> list[Difference]:
    found: list[Difference] = []
    async for ids in _pages(connection, _REVERSED_PURCHASES):
        payments = await load_payments(connection, ids)
        cents = await load_reversed_cents(connection, ids, {key: each.total for key, each in payments.items()})
        for key, payment in payments.items():
            due = reversed_credits(payment.credits, payment.total_cents, cents.get(key, 0))
            if due != payment.reversed and len(found) < MAX_LISTED:
                check = "a purchase's reversals equal its refunds and disputes"
                found.append(Difference.of(payment.account, check, payment.reversed, due))
    return found


async def _plans(connection: Connection) -> list[Difference]:
    found: dict[str, Difference] = {}  # keyed by invoice, as linked subscriptions can appear on several pages
    async for ids in _pages(connection, _SUBSCRIPTIONS):
        scope = await Scope.read(connection, ids)
        for billing in await scope.load(connection):
            found.update(_revalued(billing, scope) if len(found) < MAX_LISTED else ())
    return list(found.values())[:MAX_LISTED]


def _revalued(billing: Billing, scope: Scope) -> Iterator[tuple[str, Difference]]:
    plans = by_subscription(billing.invoices)
    under_earlier_rules = any(invoice.is_stale for invoice in billing.invoices)
    for subscription, valuation in value_together(plans, billing.reversed_cents, scope.subscriptions).items():
        for invoice in plans[subscription]:
            posted, due = invoice.posted, _released(invoice, valuation)
            if _is_left_out(invoice, due) if under_earlier_rules else posted != due:
                check = f"what {invoice.stripe_id} posted equals its lines and reversals"
                yield invoice.id, Difference.of(invoice.account, check, _net(posted), _net(due))


def _released(invoice: Invoice, valuation: Valuation) -> dict[int, Share]:
    """The invoice's shares that are due: those of months that start before its `release_at`, or are already posted."""
    until = invoice.release_at.timestamp() if invoice.release_at else None
    return {
        month: share
        for month, share in valuation.shares[invoice.id].items()
        if until is None or valuation.starts[month] < until or month in invoice.posted
    }


def _is_left_out(invoice: Invoice, due: dict[int, Share]) -> bool:
    """Whether a payment or reversal is entirely missing from what the invoice posted.

    A stale invoice may have wrong amounts until a worker revalues it, so only these omissions are reported.
    """
    if invoice.release_at is not None:
        return False
    return (_net(due) > 0 and not invoice.posted) or (
        any(share.reversed for share in due.values())
        and sum(share.gross for share in due.values()) > 0
        and not any(share.reversed for share in invoice.posted.values())
    )


def _net(shares: dict[int, Share]) -> int:
    return sum(share.net for share in shares.values())


async def _pages(connection: Connection, query: str) -> AsyncIterator[Sequence[str]]:
    after = ""
    while ids := [row[0] for row in await connection.fetch(query, after, _AT_ONCE, timeout=ledger.TIMEOUT_S)]:
        yield ids
        after = ids[-1]
