"""Asking Stripe for what an event left open."""

from contextlib import suppress

from shared.gateway.client import Gateway, StripeRefused
from shared.gateway.decode import NotOurs
from shared.gateway.facts import Checkout, Fact, Notice, PaidInvoice, RefundedCharge, Reversal, SubscriptionSnapshot


async def inquire(gateway: Gateway, notice: Notice, *, unmatched: bool = False) -> Notice:
    """The notice with its gaps filled. `unmatched` says that its payment is unknown to us."""
    subject = notice.facts[0]
    facts: list[Fact] = list(notice.facts)
    match subject:
        case Checkout(mode="subscription", status="completed"):
            facts += await _start_of(gateway, subject)
        case PaidInvoice():
            facts = [await gateway.with_all_lines(subject)]
        case SubscriptionSnapshot():
            facts = [await gateway.subscription(subject.id, subject.as_of)]
        case Reversal(kind="dispute"):
            facts = [await gateway.dispute(subject.id, subject.as_of)]
        case RefundedCharge(lists_refunds=False):
            facts += await gateway.refunds(subject.payment_intent, subject.as_of)
    if unmatched and isinstance(subject, Reversal | RefundedCharge):
        facts += await gateway.invoices_paid_by(subject.payment_intent)
    return Notice(tuple(facts), notice.event_id, asked=True)


async def _start_of(gateway: Gateway, checkout: Checkout) -> list[Fact]:
    """A checkout's subscription, and its first invoice if that is paid."""
    facts: list[Fact] = []
    try:
        with suppress(NotOurs):
            if checkout.subscription:
                facts.append(await gateway.subscription(checkout.subscription, None))
            if checkout.invoice:
                facts.append(await gateway.invoice(checkout.invoice, checkout.created))
    except StripeRefused as error:
        if error.http_status != 404:  # test data can be deleted; the checkout was paid all the same
            raise
    return facts
