"""Fetching from Stripe's API the details that an event left out."""

from collections.abc import Iterator
from contextlib import contextmanager

from shared.gateway.calls import StripeRefused
from shared.gateway.client import Gateway
from shared.gateway.facts import Checkout, Fact, FactBatch, PaidInvoice, RefundedCharge, Reversal, SubscriptionSnapshot
from shared.gateway.refusals import NotOurs


async def refetch(gateway: Gateway, batch: FactBatch, *, unmatched: bool = False) -> FactBatch:
    """Return the fact batch with its gaps filled in. `unmatched` means that we do not know its payment."""
    subject = batch.facts[0]
    facts: list[Fact] = list(batch.facts)
    links: list[Fact] = []
    if unmatched and isinstance(subject, Reversal | RefundedCharge):
        links += await gateway.invoices_paid_by(subject.payment_intent)
        if not links:  # another app's payment, or a purchase whose event is still to come: make no more calls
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
    if isinstance(subject, Reversal):  # the reversal may be in a different currency from its payment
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
    """Fetch all of an invoice's lines, and any subscription needed to decide whether a free line is a trial."""
    paid = await gateway.with_all_lines(paid) if paid.has_more_lines else paid
    facts: list[Fact] = [paid]
    for subscription, lines in paid.lines_by_subscription().items():
        if any(line.bills_nothing and not line.shows_trial for line in lines):
            with _unless_gone():
                facts.append(await gateway.subscription(subscription, paid.paid_at))
    return facts


@contextmanager
def _unless_gone() -> Iterator[None]:
    """Ignore objects that are deleted (as test data can be) or not ours. The facts that we already have stay valid."""
    try:
        yield
    except NotOurs:
        pass
    except StripeRefused as error:
        if error.http_status != 404:
            raise
