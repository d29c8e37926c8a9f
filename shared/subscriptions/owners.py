"""Which account a month goes to, when a subscription's metadata comes to name another.

A user's year of Pro passes to an organisation in its third month. Months four to twelve go to the organisation. An
upgrade or a refund that changes the third month is posted to the user, who has that month's credits.
"""

from collections.abc import Sequence

from shared.subscriptions.invoices import Invoice
from shared.subscriptions.model import Subscription

_AT_ONCE_S = 60  # a card pays an invoice within this time of its issue


class Owners:
    def __init__(self, invoices: Sequence[Invoice], subscription: Subscription | None = None) -> None:
        """The invoices are in the order of their issue."""
        self._released = {month: each.account_for(month) for each in reversed(invoices) for month in each.posted}
        self._present = subscription.account if subscription else None
        named = next((invoice for invoice in reversed(invoices) if invoice.names_owner), None)
        if named and (subscription is None or subscription.as_of < named.issued_at):
            self._present = named.account

    def of(self, invoice: Invoice, month: int, start: int) -> str:
        if month in invoice.posted:
            return invoice.account_for(month)
        if month not in self._released:
            # A month that was paid for on the spot is the payer's, even if we hear of a later owner first.
            paid_at = int(invoice.paid_at.timestamp())
            on_the_spot = start <= paid_at <= invoice.issued_at + _AT_ONCE_S
            self._released[month] = invoice.account if on_the_spot else self._present or invoice.account
        return self._released[month]
