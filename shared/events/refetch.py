"""Asking Stripe for what an event left open."""

from collections.abc import Iterator
from contextlib import contextmanager

from shared.gateway.calls import StripeRefused
from shared.gateway.client import Gateway
from shared.gateway.facts import Checkout, Fact, FactBatch, PaidInvoice, RefundedCharge, Reversal, SubscriptionSnapshot
from shared.gateway.refusals import NotOurs


async def refetch(gateway: Gateway, batch: FactBatch, *, unmatched: bool = False) -> FactBatch:
    """The notice with its gaps filled. `unmatched` says that its payment is unknown to us."""
    subject = batch.facts[0]
    facts: list[Fact] = list(batch.facts)
    links: list[Fact] = []
    if unmatched and isinstance(subject, Reversal | RefundedCharge):
        links += await gateway.invoices_paid_by(subject.payment_intent)
        if not links:  # another app's, or a purchase that we have yet to hear of: nothing else is worth a call
            return FactBatch(batch.facts, batch.event_id, unknown_to_stripe=True)
    match subject:
        case Checkout(mode="subscription", status="completed"):
            facts += await _start_of(gateway, subject)
        case PaidInvoice():
            facts = await _whole(gateway, subject)
        case SubscriptionSnapshot():
            with _unless_gone():
                facts = [await gateway.subscription(subject.id, subject.as_of)]
        case Reversal(kind="dispute"):
            with _unless_gone():
                facts = [await gateway.dispute(subject.id, subject.as_of)]
        case RefundedCharge(lists_refunds=False):
            facts += await gateway.refunds(subject.payment_intent, subject.as_of)
    if isinstance(subject, Reversal):  # in case it is in another currency than its payment
        with _unless_gone():
            facts += await gateway.charged(subject.payment_intent)
    return FactBatch((*facts, *links), batch.event_id, asked=True)


async def _start_of(gateway: Gateway, checkout: Checkout) -> list[Fact]:
    """A checkout's subscription, and its first invoice if that is paid."""
    facts: list[Fact] = []
    with _unless_gone():
        if checkout.subscription:
            facts.append(await gateway.subscription(checkout.subscription, None))
        if checkout.invoice:
            facts.append(await gateway.invoice(checkout.invoice, checkout.created))
    return facts


async def _whole(gateway: Gateway, paid: PaidInvoice) -> list[Fact]:
    """An invoice with all its lines, and each subscription that can tell whether a line of 0 is a trial."""
    paid = await gateway.with_all_lines(paid) if paid.has_more_lines else paid
    facts: list[Fact] = [paid]
    for subscription, lines in paid.lines_by_subscription().items():
        if any(line.bills_nothing and not line.shows_trial for line in lines):
            with _unless_gone():
                facts.append(await gateway.subscription(subscription, paid.paid_at))
    return facts


@contextmanager
def _unless_gone() -> Iterator[None]:
    """Test data can be deleted. What was heard before then stands."""
    try:
        yield
    except NotOurs:
        pass
    except StripeRefused as error:
        if error.http_status != 404:
            raise
