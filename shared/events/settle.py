"""Settling: record facts, work out what each payment is now worth, and post the difference.

Webhooks, verify-session, catch-up, replay and the monthly release all come through here.
"""

import asyncio
from collections import Counter
from collections.abc import Collection, Sequence

import structlog
from msgspec import Struct

from shared.core import metrics
from shared.core.errors import Unavailable
from shared.events import top_ups
from shared.events.changes import ChangeSet, Unsettled
from shared.events.known_state import KnownState
from shared.events.notifications import accounts_to_tell, messages_of
from shared.gateway.facts import DeletedCustomer, FactBatch, is_invoice
from shared.inbox import store as inbox
from shared.inbox.outcome import Outcome
from shared.ledger.locks import sweep_around_stalls
from shared.ledger.model import Entry
from shared.ledger.unit_of_work import UnitOfWork
from shared.notifications.notifier import saving_messages
from shared.payments.customers import mark_deleted
from shared.payments.emails import Address, saving_emails
from shared.payments.model import Payment, PurchasePosting
from shared.payments.reversals import load_reversed_cents
from shared.payments.store import saving_payments
from shared.postgres.database import write
from shared.postgres.isolation import Locked, end_patience, limited
from shared.postgres.pool import Connection
from shared.redis.live import Change
from shared.runtime import Runtime
from shared.subscriptions.billing import BalanceChange, Scope
from shared.subscriptions.invoices import Invoice, price_late
from shared.subscriptions.posting import SubscriptionPosting
from shared.subscriptions.store import accounts_with_trial, due_for_release, saving_invoices, with_unpriced

log = structlog.get_logger()

_RELEASES_AT_ONCE = 100
_TRIES_AT_A_LOCK, _PAUSE_AT_A_LOCK_S = 3, 1


class Settlement(Struct, frozen=True):
    outcomes: list[Outcome]
    entries: list[Entry]
    accounts: list[str]
    payments: list[Change]
    woke_events: bool

    def publish(self, runtime: Runtime) -> None:
        """Announce the changes through Redis, and log the entries. Call this only after the commit."""
        runtime.announcer.announce(self.accounts, self.payments)
        for entry in self.entries:
            log.info("entry posted", event_id=entry.event_id, entry_id=entry.id, account=entry.account, type=entry.type)
            if entry.type == "purchase" and is_invoice(entry.reference_id or ""):
                metrics.TOP_UPS.labels("paid").inc()


async def merge(
    runtime: Runtime, connection: Connection, batches: Sequence[FactBatch]
) -> tuple[list[Outcome], ChangeSet]:
    """The first half of settling: merge the facts and find each batch's account. No account is locked until `post`."""
    facts = [fact for batch in batches for fact in batch.facts]
    known = await KnownState.lock(connection, facts, runtime.catalog, runtime.clock.now())
    return known.merge(batches), known.changes


async def post(runtime: Runtime, connection: Connection, outcomes: list[Outcome], changes: ChangeSet) -> Settlement:
    await write(connection, *changes.saving_facts())
    await mark_deleted(connection, [customer.id for customer in changes.of(DeletedCustomer)])
    entries, changed = await _post(runtime, connection, changes)
    settled: list[Change] = [(changes.payments[session_id].account, session_id) for session_id in changes.settled]
    return Settlement(outcomes, entries, changed, settled, await inbox.wake(connection, changes.arrived))


async def settle_now(runtime: Runtime, batch: FactBatch) -> Outcome:
    """Settle facts that came from Stripe's API and not from an event. If one is refused, none is saved."""
    for _ in range(_TRIES_AT_A_LOCK):
        try:
            async with limited(runtime.pool, alone=True) as connection:
                [outcome], changes = await merge(runtime, connection, [batch])
                if outcome.status == "dead":
                    raise _Refused
                settlement = await post(runtime, connection, [outcome], changes)
        except _Refused:
            return outcome
        except Locked:
            await asyncio.sleep(_PAUSE_AT_A_LOCK_S)  # the connection is back in the pool by now
        else:
            settlement.publish(runtime)
            return outcome
    raise Unavailable("account_busy", "Another transaction has this account locked. It is safe to try again.")


class _Refused(Exception):
    pass


async def release_months(runtime: Runtime) -> bool:
    """Grant some subscription months that have begun, or revalue stale invoices. True if there may be more."""
    return await _settle_plans(runtime, await due_for_release(runtime.pool, runtime.clock.now(), _RELEASES_AT_ONCE))


async def price_add_ons(runtime: Runtime) -> bool:
    """Value some lines that a worker with an older catalog mistook for add-ons. True if there may be more."""
    prices = runtime.catalog.by_stripe_price
    return await _settle_plans(runtime, await with_unpriced(runtime.pool, prices, _RELEASES_AT_ONCE))


async def _settle_plans(runtime: Runtime, plans: Sequence[tuple[str, str]]) -> bool:
    async def run(subscriptions: Sequence[str], alone: bool) -> None:
        changes = ChangeSet(unsettled=dict.fromkeys(subscriptions, Unsettled()))
        async with limited(runtime.pool, alone=alone) as connection:
            entries, changed = await _post(runtime, connection, changes)
        Settlement([], entries, changed, [], woke_events=False).publish(runtime)

    return await sweep_around_stalls(runtime.pool, run, plans)


async def _post(runtime: Runtime, connection: Connection, changes: ChangeSet) -> tuple[list[Entry], list[str]]:
    """Lock the accounts and post the changes to the ledger. Returns the entries, and the accounts that changed."""
    paid = [p for p in changes.payments.values() if p.mode == "payment" and p.status == "completed"]
    new = list(changes.invoices.values())
    named = {subscription: each.customer for subscription, each in changes.unsettled.items()}
    scope = await Scope.lock(connection, named, {each.customer for each in changes.of(BalanceChange)}, new)
    accounts = {p.account for p in paid} | {address.account for address in changes.of(Address)}
    accounts |= await scope.accounts(connection)
    accounts |= top_ups.accounts_in(changes)
    accounts |= accounts_to_tell(changes) if runtime.settings.notify else set()
    await end_patience(connection)
    books = await runtime.ledger.lock(connection, accounts)

    await _allot_trials(connection, new)
    purchases = await _purchase_postings(connection, paid, changes)
    months = []
    for billing in await scope.load(connection, {key: each.since for key, each in changes.unsettled.items()}):
        for invoice in (invoice for invoice in billing.invoices if invoice.unpriced):
            price_late(runtime.catalog, invoice, books.now)
        months.append(
            SubscriptionPosting(
                billing.invoices, billing.reversed_cents, changes.events, books.now, scope.subscriptions
            )
        )
    needs: Counter[str] = Counter()
    for purchase in purchases:
        needs[purchase.account] += max(0, purchase.to_take)
    for plan in months:
        needs.update(plan.needs)
    await _load_named_by(books, purchases, months)
    await books.load_to_spend(needs)

    postings: list[tuple[PurchasePosting | SubscriptionPosting, str]] = [
        (posting, posting.account) for posting in purchases
    ]
    postings += [(posting, account) for posting in months for account in sorted(posting.accounts)]
    for posting, account in postings:
        posting.give(books[account])
    for posting, account in postings:
        posting.take(books[account])
    invoices = changes.invoices | {invoice.id: invoice for posting in months for invoice in posting.updated}
    return books.entries, await _save(runtime, connection, books, changes, invoices.values())


async def _save(
    runtime: Runtime, connection: Connection, books: UnitOfWork, changes: ChangeSet, invoices: Collection[Invoice]
) -> list[str]:
    emails = {address for address in changes.of(Address) if not books[address.account].account.closed_at}
    records = saving_payments(changes.payments.values()), saving_invoices(invoices), saving_emails(emails)
    messages = await top_ups.merge(connection, books, changes)
    if not runtime.settings.notify:
        return await books.save(*records)
    await write(connection, *records)
    messages += await messages_of(connection, books, changes, runtime.catalog)
    return await books.save(saving_messages(messages))


async def _allot_trials(connection: Connection, new: Sequence[Invoice]) -> None:
    """Only an account's first trial grants credits. The accounts must be locked."""
    trials = [invoice for invoice in new if invoice.trial_line]
    had_trial = await accounts_with_trial(connection, {invoice.account for invoice in trials})
    for invoice in sorted(trials, key=lambda invoice: invoice.paid_at):
        invoice.has_trial = invoice.account not in had_trial
        had_trial.add(invoice.account)


async def _purchase_postings(
    connection: Connection, paid: Sequence[Payment], changes: ChangeSet
) -> list[PurchasePosting]:
    totals = {payment.session_id: payment.total for payment in paid}
    reversed_cents = await load_reversed_cents(connection, totals.keys(), totals)
    return [
        PurchasePosting.of(
            payment,
            reversed_cents.get(payment.session_id, 0),
            is_new=payment.session_id in changes.settled,
            event_id=changes.events.get(payment.session_id),
        )
        for payment in paid
    ]


async def _load_named_by(
    books: UnitOfWork, purchases: Sequence[PurchasePosting], months: Sequence[SubscriptionPosting]
) -> None:
    await books.load_paid_by(
        [posting.payment.session_id for posting in purchases if posting.to_take > 0]
        + [source for posting in months if posting.had_credits for source in posting.sources]
    )
    await books.load_taken_for(
        [posting.payment.session_id for posting in purchases if posting.to_take < 0]
        + [step.invoice.id for posting in months for step in posting.steps if step.is_reversal and step.amount > 0]
    )
