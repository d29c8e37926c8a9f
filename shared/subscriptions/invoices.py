"""Paid invoices as we keep them: one record for each subscription that an invoice has lines for."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime, timedelta

from msgspec import Struct

from shared.catalog.model import Catalog
from shared.core.clock import from_unix
from shared.gateway.facts import Amounts, InvoiceLine, PaidInvoice, State
from shared.payments.reversals import before_tax
from shared.subscriptions.lines import Line, billed_line, is_trial, trial_line

_LATE_PRICING = timedelta(days=30)


class Share(Struct, frozen=True, array_like=True):
    """What one invoice adds to one month, and how much its reversals take from that month."""

    gross: int
    reversed: int = 0

    @property
    def net(self) -> int:
        return self.gross - self.reversed


class Worth(Struct, frozen=True, omit_defaults=True):
    """In cents before tax. Of an invoice's records, only the first has `sold` and `reversed`."""

    sold: int
    cents: int  # what was paid for
    credits: int  # this many, over all its months
    unreleased: int = 0  # what it put into months that have not begun,
    withdrawn: int = 0  # and what its reversals take out of those
    reversed: int = 0  # with tax: those of its refunds and disputes that count
    extra: dict[int, tuple[int, int]] | None = None  # by month: cents that later invoices paid towards so many credits


class Invoice(Struct):
    id: str
    account: str
    subscription: str
    total_cents: int  # of the whole invoice, as are `amounts`
    currency: str
    paid_at: datetime
    lines: list[Line]
    has_trial: bool = False
    posted: dict[int, Share] = {}  # by the month's end
    release_at: datetime | None = None
    part_of: str | None = None  # Stripe's id, where another subscription's record has taken that
    customer: str | None = None
    amounts: Amounts | None = None  # None: the first release recorded it
    names_owner: bool | None = None  # the account came from its own metadata
    moved: dict[int, str] | None = None  # the posted months that went to another account
    unpriced: dict[str, list[InvoiceLine]] | None = None  # lines that were taken for add-ons, by price
    worth: Worth | None = None  # None until it has been settled by a release that keeps this
    is_stale: bool = False  # `posted` was last written under earlier rules, or for fewer lines

    @property
    def stripe_id(self) -> str:
        return self.part_of or self.id

    @property
    def issued_at(self) -> int:
        return self.amounts.issued_at if self.amounts else int(self.paid_at.timestamp())

    @property
    def paid_cents(self) -> int:
        """What was paid for it from any source, which a refund is weighed against.

        That is $10 for a $30 invoice with a $20 credit note, and $30 for one of which the balance paid $20. It is
        $50 if a debt of $20 was collected with it.
        """
        if self.amounts and self.amounts.owed_cents > 0:
            return max(self.amounts.owed_cents, self.amounts.due_cents)
        return self.amounts.owed_cents if self.amounts else self.total_cents

    @property
    def tax_cents(self) -> int:
        return self.amounts.tax_cents if self.amounts else 0

    @property
    def sold_cents(self) -> int:
        """What it came to before tax, after any credit note before payment. That is negative for a downgrade."""
        owed = self.amounts.owed_cents if self.amounts else self.total_cents
        return before_tax(owed, self.total_cents, self.tax_cents)

    @property
    def due_cents(self) -> int:
        return self.amounts.due_cents if self.amounts else self.total_cents

    @property
    def trial_line(self) -> Line | None:
        """The line that would use up the account's trial. One of no credits would not."""
        return next((line for line in self.lines if line.trial and line.rate), None)

    @property
    def accounts(self) -> set[str]:
        return {self.account, *(self.moved or {}).values()}

    def account_for(self, month: int) -> str:
        return self.moved.get(month, self.account) if self.moved else self.account


def issue_order(number: str, owed_cents: int) -> tuple[int, str, bool]:
    """Orders a customer's invoices of one second: by number, and without one, credit before what it pays for."""
    return len(number), number, owed_cents >= 0


def in_order_of_issue(invoices: Iterable[Invoice]) -> list[Invoice]:
    def position(invoice: Invoice) -> tuple[int, tuple[int, str, bool], str]:
        number = invoice.amounts.number if invoice.amounts else ""
        return invoice.issued_at, issue_order(number, invoice.paid_cents), invoice.id

    return sorted(invoices, key=position)


def by_subscription(invoices: Iterable[Invoice]) -> dict[str, list[Invoice]]:
    """Each subscription's, in the order of their issue."""
    found = defaultdict(list)
    for invoice in in_order_of_issue(invoices):
        found[invoice.subscription].append(invoice)
    return found


def unknown_prices(catalog: Catalog, paid: PaidInvoice, subscription: str | None = None) -> set[str]:
    """Prices that keep a subscription's lines from being valued. One billed in full beside a plan is an add-on."""
    lines = _lines_of(paid, subscription)
    billed = {line.price for line in lines if not line.proration}
    add_ons = billed if billed & catalog.by_stripe_price.keys() else set()
    return {line.price for line in lines} - add_ons - set(catalog.add_on_stripe_prices) - catalog.by_stripe_price.keys()


def trial_is_in_doubt(catalog: Catalog, lines: Iterable[InvoiceLine], state: State | None) -> bool:
    offers = catalog.by_stripe_price
    return any(is_trial(line, offers[line.price], state) is None for line in lines if line.price in offers)


def freeze(
    catalog: Catalog, paid: PaidInvoice, account: str, subscription: str | None = None, state: State | None = None
) -> Invoice:
    """The record for one of an invoice's subscriptions, by default its parent. `state` is that subscription's."""
    offers, own = catalog.by_stripe_price, _lines_of(paid, subscription)
    first = paid.subscription or min(paid.lines_by_subscription())
    subscription = subscription or first
    lines = [
        trial_line(line, offer, added=paid.continues) if is_trial(line, offer, state) else billed_line(line, offer, own)
        for line in own
        if (offer := offers.get(line.price))
    ]
    unpriced = defaultdict(list)
    for line in own:
        if line.price not in offers and line.price not in catalog.add_on_stripe_prices:
            unpriced[line.price].append(line)
    return Invoice(
        id=paid.id if subscription == first else f"{paid.id}/{subscription}",
        account=account,
        subscription=subscription,
        total_cents=paid.total_cents,
        currency=paid.currency,
        paid_at=from_unix(paid.paid_at),
        lines=lines,
        part_of=None if subscription == first else paid.id,
        customer=paid.customer,
        amounts=paid.amounts,
        names_owner=paid.account_of(subscription) is not None,
        unpriced=dict(unpriced) or None,
    )


def price_late(catalog: Catalog, invoice: Invoice, now: datetime) -> None:
    """Value lines that were taken for add-ons, if the catalog has come to know their prices as plans.

    That is for a worker that was a deploy behind. A period that ended long ago stays as it was.
    """
    offers, unpriced = catalog.by_stripe_price, invoice.unpriced or {}
    for price in unpriced.keys() & offers.keys():
        lines = unpriced.pop(price)
        invoice.lines += [
            trial_line(line, offers[price], added=True)
            if is_trial(line, offers[price], None)
            else billed_line(line, offers[price], lines)
            for line in lines
            if from_unix(line.end) > now - _LATE_PRICING
        ]
        invoice.unpriced, invoice.is_stale = unpriced or None, True


def _lines_of(paid: PaidInvoice, subscription: str | None) -> list[InvoiceLine]:
    return paid.lines_by_subscription().get(subscription or paid.subscription or "", [])
