"""Paid invoices as we keep them: their plan lines, at the catalog's rates of the day they were recorded."""

from collections.abc import Collection
from datetime import datetime
from decimal import Decimal

import msgspec
from asyncpg import Record
from msgspec import Struct

from shared.catalog import Catalog, Offer
from shared.clock import from_unix
from shared.credits import ONE
from shared.database import Pool, Reader, Write
from shared.gateway.facts import InvoiceLine, PaidInvoice


class Line(Struct, frozen=True, omit_defaults=True):
    id: str
    price: str
    plan_name: str
    start: int
    end: int
    rate: int  # for one unit and one whole month
    months: int = 1
    quantity: Decimal = Decimal(1)
    sign: int = 1
    proration: bool = False
    free: bool = False  # a proration of no money
    trial: bool = False
    rollover: bool = False
    credits_lines: tuple[str, ...] = ()


class Share(Struct, frozen=True, array_like=True):
    """What one invoice adds to one month, and how much of that its reversals undo."""

    gross: int
    reversed: int = 0

    @property
    def net(self) -> int:
        return self.gross - self.reversed


class Invoice(Struct):
    id: str
    account: str
    subscription: str
    total_cents: int
    currency: str
    paid_at: datetime
    lines: list[Line]
    has_trial: bool = False
    posted: dict[int, Share] = {}  # by the month's end
    release_at: datetime | None = None

    @property
    def trial_line(self) -> Line | None:
        """The line that would use up the account's trial. One of no credits would not."""
        return next((line for line in self.lines if line.trial and line.rate), None)


def unknown_prices(catalog: Catalog, paid: PaidInvoice) -> set[str]:
    """Prices that keep an invoice from being valued. One billed in full beside a known plan is an add-on."""
    billed = {line.price for line in paid.lines if not line.proration}
    add_ons = billed if billed & catalog.by_stripe_price.keys() else set()
    return (
        {line.price for line in paid.lines}
        - add_ons
        - set(catalog.add_on_stripe_prices)
        - catalog.by_stripe_price.keys()
    )


def freeze(catalog: Catalog, paid: PaidInvoice, account: str) -> Invoice:
    offers = catalog.by_stripe_price
    lines = [_freeze(line, offers[line.price], _sign(line, paid)) for line in paid.lines if line.price in offers]
    return Invoice(paid.id, account, paid.subscription, paid.total_cents, paid.currency, from_unix(paid.paid_at), lines)


def _sign(line: InvoiceLine, paid: PaidInvoice) -> int:
    """On a free plan or under a full discount, a proration's amount is 0 and does not show its direction."""
    if line.amount_cents < 0 or (line.amount_cents == 0 and line.credits_lines):
        return -1
    replaces_another = any(o.start == line.start and (o.amount_cents < 0 or o.credits_lines) for o in paid.lines)
    return int(line.amount_cents > 0 or not line.proration or replaces_another)


def _freeze(line: InvoiceLine, offer: Offer, sign: int) -> Line:
    plan = offer.plan
    common = (line.id, line.price, plan.name, line.start, line.end)
    # A line's amount is before discounts, so only a trial makes a priced plan's 0.
    if line.amount_cents == 0 and not line.proration and offer.price.price > 0 and line.quantity > 0:
        return Line(*common, rate=plan.trial_credits * ONE, trial=True, rollover=plan.rollover)
    return Line(
        *common,
        rate=plan.monthly_credits * ONE,
        months=12 if offer.cycle == "yearly" else 1,
        quantity=line.quantity,
        sign=sign,
        proration=line.proration,
        free=line.proration and line.amount_cents == 0,
        rollover=plan.rollover,
        credits_lines=line.credits_lines,
    )


_SELECT = f"SELECT {', '.join(Invoice.__struct_fields__)} FROM invoices"
_decode_lines = msgspec.json.Decoder(list[Line]).decode
_decode_posted = msgspec.json.Decoder(dict[int, Share]).decode


def _invoice(row: Record) -> Invoice:
    invoice = Invoice(*row)
    invoice.lines, invoice.posted = _decode_lines(row["lines"]), _decode_posted(row["posted"])
    return invoice


async def locate_invoices(reader: Reader, ids: Collection[str]) -> dict[str, tuple[str, str]]:
    """The account and subscription of each known invoice. These never change, so no lock is needed."""
    rows = (
        await reader.fetch("SELECT id, account, subscription FROM invoices WHERE id = ANY($1)", list(ids))
        if ids
        else []
    )
    return {row[0]: (row[1], row[2]) for row in rows}


async def load_invoices(reader: Reader, subscriptions: Collection[str]) -> list[Invoice]:
    rows = await reader.fetch(f"{_SELECT} WHERE subscription = ANY($1)", list(subscriptions)) if subscriptions else []
    return [_invoice(row) for row in rows]


async def list_invoices(pool: Pool, account: str, *, limit: int) -> list[Invoice]:
    rows = await pool.fetch(f"{_SELECT} WHERE account = $1 ORDER BY paid_at DESC LIMIT $2", account, limit)
    return [_invoice(row) for row in rows]


async def accounts_with_trial(reader: Reader, accounts: Collection[str]) -> set[str]:
    query = "SELECT account FROM invoices WHERE has_trial AND account = ANY($1)"
    return {row[0] for row in await reader.fetch(query, list(accounts))} if accounts else set()


async def due_for_release(pool: Pool, now: datetime, limit: int) -> list[tuple[str, str]]:
    rows = await pool.fetch(
        "SELECT account, subscription FROM invoices WHERE release_at <= $1 ORDER BY release_at LIMIT $2", now, limit
    )
    return [(row[0], row[1]) for row in rows]


def saving_invoices(invoices: Collection[Invoice]) -> Write:
    return Write(
        """INSERT INTO invoices SELECT * FROM json_populate_recordset(NULL::invoices, $1)
           ON CONFLICT (id) DO UPDATE SET posted = excluded.posted, release_at = excluded.release_at""",
        invoices,
    )
