"""Invoices, with their lines, payments and credit notes."""

from msgspec import field

from services.sandbox.model.base import Item, Record, Tax, TaxedBy


class Line(Record):
    item: Item
    amount_cents: int
    description: str
    period_start: int
    period_end: int
    subscription: str | None = None
    invoice: str | None = None
    invoice_item: str | None = None
    proration: bool = False
    deferred: bool = False  # waited for a later invoice
    credited_line: str | None = None
    credits_unbilled: bool = False  # that line was on no invoice yet, so this one cannot name it
    discount_cents: int = 0
    tax: Tax | None = None
    discountable: bool = True
    metadata: dict[str, str] = field(default_factory=dict)  # its invoice item's

    @property
    def discounted_cents(self) -> int:
        return self.amount_cents - self.discount_cents

    @property
    def tax_cents(self) -> int:
        return self.tax.on(self.discounted_cents) if self.tax else 0

    @property
    def total_cents(self) -> int:
        return self.discounted_cents + (self.tax.added_to(self.discounted_cents) if self.tax else 0)

    @property
    def untaxed_cents(self) -> int:
        """Its amount before any discount or tax."""
        return self.amount_cents - (self.tax.included_in(self.amount_cents) if self.tax else 0)


class Invoice(Record):
    customer: str
    subscription: str | None
    number: str  # empty for a draft
    billing_reason: str
    currency: str
    lines: list[str]
    metadata: dict[str, str]
    period_start: int
    subtotal_cents: int = 0
    total_cents: int = 0
    due_cents: int = 0
    starting_balance_cents: int = 0
    status: str = "open"
    attempts: int = 0
    closed_at: int | None = None
    payment_intent: str | None = None  # of the default payment
    invoice_payment: str | None = None  # the default payment
    payments: list[str] = field(default_factory=list)  # all of them, oldest first
    paid_cents: int = 0  # includes what was overpaid
    ending_balance_cents: int = 0
    credit_notes: list[str] = field(default_factory=list)
    subscription_metadata: dict[str, str] = field(default_factory=dict)  # as it was when the invoice was made
    taxed_by: TaxedBy | None = None
    finalized_at: int | None = None
    auto_advance: bool = True
    advance_at: int | None = None  # when Stripe will finalize and charge it unasked
    due_date: int | None = None  # if it is sent rather than charged
    default_payment_method: str | None = None
    description: str | None = None

    @property
    def remaining_cents(self) -> int:
        return max(0, self.due_cents - self.paid_cents)

    @property
    def overpaid_cents(self) -> int:
        return max(0, self.paid_cents - self.due_cents)

    @property
    def drawn_cents(self) -> int:
        """The credit that it took from the customer's balance, or if negative, left there."""
        return self.ending_balance_cents - self.starting_balance_cents


class InvoicePayment(Record):
    invoice: str
    payment_intent: str = ""
    status: str = "open"
    closed_at: int | None = None


class CreditNote(Record):
    invoice: str
    number: str
    pre_payment_cents: int
    post_payment_cents: int
    refunds: list[str]
    balance_transaction: str | None = None

    @property
    def amount_cents(self) -> int:
        return self.pre_payment_cents + self.post_payment_cents
