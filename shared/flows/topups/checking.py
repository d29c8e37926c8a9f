"""Checking a rule against Stripe, which is the record of what was charged and of whether we may charge.

Our own tables may be from a backup. They would then lack top-ups, and still have rules that were ended or lowered.
"""

from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from typing import NamedTuple
from uuid import uuid4

import structlog
from msgspec.structs import replace

from shared.catalog.model import Catalog
from shared.core.clock import from_unix
from shared.events.settle import settle_now
from shared.flows.topups.asking import locked_state
from shared.gateway.calls import CustomerGone
from shared.gateway.facts import ConsentRecord, FactBatch, IssuedTopUp
from shared.payments.model import PaymentItem
from shared.payments.quotes import quote_packs
from shared.runtime import Runtime
from shared.topups.model import Consent, Rule
from shared.topups.next_action import RETRIES, TIME_TO_AUTHENTICATE, month_of
from shared.topups.state import TopUp
from shared.topups.store import record_again, unrecorded

log = structlog.get_logger()

_PAYABLE_FOR = TIME_TO_AUTHENTICATE + sum(RETRIES, timedelta(days=1))  # from a top-up's draft to its payment, at most


class Differences(NamedTuple):
    """Where Stripe knows more than we do about one consent."""

    consent: Consent
    record: ConsentRecord | None  # if it allows less than ours
    forgotten: list[IssuedTopUp]


async def compare_with_stripe(runtime: Runtime, rule: Rule, *, with_history: bool = True) -> Differences:
    """This changes nothing. Read `rule` first: a new consent reaches Stripe before it reaches our table."""
    consent, gateway = rule.consent, runtime.gateway
    assert consent is not None
    record, forgotten = await gateway.consents.read(consent.customer), []
    if record and consent.is_upheld_by(record):
        record = None
    if with_history:
        since = int((month_of(runtime.clock.now()) - _PAYABLE_FOR).timestamp())
        with suppress(CustomerGone):
            issued = await gateway.top_up_invoices.issued(rule.account, consent.customer, since)
            forgotten = await unrecorded(runtime.pool, issued)
    return Differences(consent, record, forgotten)


async def follow_stripe(runtime: Runtime, rule: Rule, found: Differences) -> None:
    """Grant what forgotten top-ups paid for, count them towards the cap and the gap, and end or lower the rule."""
    if not (found.record or found.forgotten):
        return
    now = runtime.clock.now()
    for each in found.forgotten:
        if each.status == "paid":
            invoice = await runtime.gateway.top_up_invoices.read(each.invoice, runtime.clock.unix())
            await settle_now(runtime, FactBatch(invoice.facts, asked=True))
    top_ups = [_as_top_up(rule, each, runtime.catalog, now) for each in found.forgotten]
    record = partial(record_again, top_ups=top_ups, former_ids=[each.top_up for each in found.forgotten])
    async with locked_state(runtime, rule.account, record) as state:
        if found.record and state.rule and found.consent.is_of(state.rule):
            state.obey(found.record)
    log.warning("Stripe knew more about a top-up rule than Postgres did", account=rule.account, top_ups=len(top_ups))


def _as_top_up(rule: Rule, issued: IssuedTopUp, catalog: Catalog, now: datetime) -> TopUp:
    """An open invoice becomes the account's unfinished top-up, so that no second one is begun beside it."""
    top_up = TopUp(uuid4(), rule.account, None, from_unix(issued.at), rule.consent, invoice=issued.invoice)
    if issued.status != "open":
        return top_up
    assert rule.consent is not None
    # An invoice from before this consent would be paid with an earlier consent's card, perhaps another person's.
    is_under_consent = rule.consent.given_at is not None and rule.consent.given_at < issued.at
    if not is_under_consent or rule.pack_id not in catalog.packs:
        no_consent = replace(rule.consent, session="")
        return replace(top_up, due_at=now, consent=no_consent, item=PaymentItem("", 1, 0, 0), is_stopping=True)
    return replace(top_up, due_at=now, item=quote_packs(catalog, [(rule.pack_id, 1)])[0])
