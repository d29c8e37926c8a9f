"""Loading everything that affects the value of a subscription's months.

Most subscriptions are valued alone. A customer's subscriptions become "tied", and are valued together, once that
customer has had credit on their Stripe balance or one invoice for several subscriptions.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Self

from msgspec import Struct

from shared.gateway.facts import Amounts
from shared.payments.intents import load_collected
from shared.payments.reversals import Counted, load_counted
from shared.postgres.database import Reader, Write, lock_ids
from shared.postgres.pool import Connection
from shared.subscriptions.balance import cents_that_count
from shared.subscriptions.invoices import Invoice, by_subscription
from shared.subscriptions.lines import Exact
from shared.subscriptions.model import Subscription
from shared.subscriptions.recent import UNCHANGED, load_recent, suffice
from shared.subscriptions.store import decode_amounts, load_invoices, load_subscriptions

_CUSTOMERS = """
SELECT id, coalesce(
    (SELECT customer FROM subscriptions WHERE id = named.id),
    (SELECT customer FROM invoices WHERE subscription = named.id AND customer IS NOT NULL LIMIT 1)
) FROM unnest($1::text[]) AS named (id)
"""

_TIED = """
SELECT id, ARRAY(
    SELECT id FROM subscriptions WHERE customer = named.id
    UNION SELECT subscription FROM invoices WHERE customer = named.id
) FROM unnest($1::text[]) AS named (id)
WHERE id = ANY($2)
    OR EXISTS (SELECT FROM balance_changes WHERE customer = named.id)
    OR EXISTS (SELECT FROM invoices WHERE customer = named.id AND (total_cents < 0 OR part_of IS NOT NULL))
"""

_ACCOUNTS = """
SELECT subscription, account, ARRAY(SELECT value FROM jsonb_each_text(moved))
FROM (SELECT DISTINCT subscription, account, moved FROM invoices WHERE subscription = ANY($1)) AS alike
"""


class BalanceChange(Struct, frozen=True):
    invoice: str
    customer: str
    amounts: Amounts


class Billing(Struct, frozen=True):
    """The invoices of subscriptions that are valued together."""

    invoices: list[Invoice]
    reversed_cents: dict[str, Exact]  # the refunded or disputed cents that count, by Stripe invoice id


class Scope(Struct, frozen=True):
    """Some subscriptions, with every other that is tied to them."""

    customers: dict[str, str | None]  # by subscription
    tied: set[str]  # the customers whose subscriptions are valued together
    subscriptions: dict[str, Subscription]
    new: Sequence[Invoice]

    @classmethod
    async def lock(
        cls,
        connection: Connection,
        named: Mapping[str, str | None],
        customers: Collection[str] = (),
        new: Sequence[Invoice] = (),
    ) -> Self:
        """Lock subscriptions and their customers, so that no other transaction can tie more to them."""
        named = await _with_customers(connection, named)
        await lock_ids(connection, {f"billing of {key}" for key in (*named, *named.values(), *customers) if key})
        return await cls._around(connection, named, customers, new)

    @classmethod
    async def read(cls, reader: Reader, subscriptions: Iterable[str]) -> Self:
        return await cls._around(reader, await _with_customers(reader, dict.fromkeys(subscriptions)), (), ())

    @classmethod
    async def _around(
        cls, reader: Reader, named: dict[str, str | None], customers: Collection[str], new: Sequence[Invoice]
    ) -> Self:
        candidates = list({*filter(None, named.values()), *customers})
        tying = [invoice.customer for invoice in new if invoice.part_of or invoice.total_cents < 0]
        rows = await reader.fetch(_TIED, candidates, tying) if candidates else []
        named |= {subscription: customer for customer, subscriptions in rows for subscription in subscriptions}
        return cls(named, {row[0] for row in rows}, await load_subscriptions(reader, named), new)

    async def accounts(self, reader: Reader) -> set[str]:
        """Every account that settling may post to."""
        rows = await reader.fetch(_ACCOUNTS, list(self.customers)) if self.customers else []
        accounts = {account for _, first, moved_to in rows for account in (first, *moved_to)}
        accounts |= {invoice.account for invoice in self.new}
        invoiced = {row[0] for row in rows} | {invoice.subscription for invoice in self.new}
        return accounts | {each.account for each in self.subscriptions.values() if each.id in invoiced}

    async def load(self, reader: Reader, since: Mapping[str, int] | None = None) -> list[Billing]:
        """Load the invoices. `since` has each subscription's earliest changed period, so old ones can be skipped."""
        stored, reversals = await self._load_invoices(reader, since)
        groups = defaultdict(list)
        for invoice in (*stored, *self.new):
            customer = self.customers[invoice.subscription]
            invoice.customer = invoice.customer or customer
            groups[customer if customer in self.tied else invoice.subscription].append(invoice)
        undone = {key: group for key, group in groups.items() if any(each.stripe_id in reversals for each in group)}
        payments = await load_collected(reader, {each.stripe_id for group in undone.values() for each in group})
        changes = await _load_balance_changes(reader, self.tied & undone.keys())
        return [
            Billing(group, cents_that_count(group, reversals, payments, changes[key]) if key in undone else {})
            for key, group in groups.items()
        ]

    async def _load_invoices(
        self, reader: Reader, since: Mapping[str, int] | None
    ) -> tuple[list[Invoice], dict[str, list[Counted]]]:
        """Returns the stored invoices, and the reversals of both stored and new invoices."""
        whole = {key for key, customer in self.customers.items() if since is None or customer in self.tied}
        alone = {key: (since or {}).get(key, UNCHANGED) for key in self.customers.keys() - whole}
        recent = await load_recent(reader, alone)
        reversals = await load_counted(reader, {invoice.stripe_id for invoice in (*recent, *self.new)})
        new = by_subscription(self.new) if recent else {}
        for key, stored in by_subscription(recent).items():
            own = new.get(key, [])
            if not suffice(stored, own) or any(invoice.stripe_id in reversals for invoice in (*stored, *own)):
                whole.add(key)
        rest = await load_invoices(reader, whole)
        reversals |= await load_counted(reader, {invoice.stripe_id for invoice in rest})
        return [*(invoice for invoice in recent if invoice.subscription not in whole), *rest], reversals


async def _with_customers(reader: Reader, named: Mapping[str, str | None]) -> dict[str, str | None]:
    unknown = [subscription for subscription, customer in named.items() if customer is None]
    return dict(named) | ({row[0]: row[1] for row in await reader.fetch(_CUSTOMERS, unknown)} if unknown else {})


async def _load_balance_changes(reader: Reader, customers: Collection[str]) -> dict[str | None, dict[str, Amounts]]:
    query = "SELECT customer, invoice, amounts FROM balance_changes WHERE customer = ANY($1)"
    changes: dict[str | None, dict[str, Amounts]] = defaultdict(dict)
    for customer, invoice, amounts in await reader.fetch(query, list(customers)) if customers else ():
        changes[customer][invoice] = decode_amounts(amounts)
    return changes


def saving_balance_changes(changes: Collection[BalanceChange]) -> Write:
    return Write(
        """INSERT INTO balance_changes (invoice, customer, amounts)
           SELECT invoice, customer, amounts FROM json_populate_recordset(NULL::balance_changes, $1)
           ON CONFLICT DO NOTHING""",
        changes,
    )
