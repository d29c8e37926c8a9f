"""From deliveries to outcomes: decode, settle and record a batch in one transaction.

Only an outage is raised to the caller. Any other error is recorded as the outcome of the event that caused it.
"""

import asyncio
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial

import structlog
from msgspec import Struct
from msgspec.structs import replace

from shared.core import metrics
from shared.core.errors import StripeFailed
from shared.core.text import storable
from shared.events.refetch import refetch
from shared.events.settle import merge, post
from shared.gateway.facts import FactBatch
from shared.gateway.reading import customer_in
from shared.gateway.refusals import NotOurs, Undecodable
from shared.inbox import store as inbox
from shared.inbox.delivery import Delivery
from shared.inbox.outcome import Outcome
from shared.inbox.store import Event, Stored
from shared.ledger.locks import find_locked
from shared.postgres.database import Reader, isolating
from shared.postgres.isolation import Locked, Stalled, limited
from shared.runtime import Runtime

log = structlog.get_logger()

MAX_BATCH = 250  # each event takes up to five slots in Postgres's lock table
_RETRIES_AT_ONCE = 50
_STRANGERS_AT_ONCE = 20
_ALONE_AT_ONCE = 3
_LOCKED_RETRY_S = 2
_QUESTIONS_AT_ONCE = 4
_ASKING_S = 10


class Processed(Struct, frozen=True):
    new: int  # events that the inbox did not have
    more_due: bool  # `retry_due` has work to do at once


class _Work(Struct):
    """An event being processed. It has either a fact batch to settle or, already, an outcome."""

    stored: Stored
    fact_batch: FactBatch | None = None
    outcome: Outcome | None = None


async def process(runtime: Runtime, deliveries: Sequence[Delivery]) -> Processed:
    """Settle and record newly delivered events. This never calls Stripe, so a slow Stripe cannot delay a batch."""
    unique = {delivery.id: delivery for delivery in deliveries}
    seen = await inbox.known_ids(runtime.pool, unique)
    batch = [_decoded(runtime, Stored(delivery)) for delivery in unique.values() if delivery.id not in seen]
    metrics.EVENTS.labels("duplicate").inc(len(deliveries) - len(batch))
    for event_id in seen:
        log.info("event repeated", event_id=event_id)
    return Processed(len(batch), await _run(runtime, batch))


async def retry_due(runtime: Runtime) -> bool:
    """Retry some of our events that are due. True if there may be more."""
    return await _retry(runtime, await inbox.claim_due(runtime.pool, datetime.now(UTC), _RETRIES_AT_ONCE))


async def retry_strangers(runtime: Runtime) -> bool:
    """Retry events that may belong to another app. They call Stripe one at a time, so ours never wait behind them."""
    due = await inbox.claim_strangers(runtime.pool, datetime.now(UTC), _STRANGERS_AT_ONCE)
    return await _retry(runtime, due, questions_at_once=1)


async def retry_for_prices(runtime: Runtime) -> bool:
    """Retry events that failed for lack of a price, if this worker's catalog has that price."""
    prices = [*runtime.catalog.by_stripe_price, *runtime.catalog.add_on_stripe_prices]
    due = await inbox.claim_for_prices(runtime.pool, datetime.now(UTC), _RETRIES_AT_ONCE, prices)
    return await _retry(runtime, due)


async def retry_woken_by(runtime: Runtime, arrived: str) -> None:
    """Retry some of the events that were waiting for this id. Workers retry any that are left."""
    await _retry(runtime, await inbox.claim_woken_by(runtime.pool, datetime.now(UTC), _RETRIES_AT_ONCE, arrived))


async def replay(runtime: Runtime, event_id: str) -> Event:
    """Retry an event immediately, whatever its status. An applied event is skipped, as it would change nothing."""
    event = await inbox.find_event(runtime.pool, event_id)
    if event.status != "applied":
        await _retry(runtime, [await inbox.load_for_replay(runtime.pool, event)])
    return await inbox.find_event(runtime.pool, event_id)


async def _retry(runtime: Runtime, events: Sequence[Stored], questions_at_once: int = _QUESTIONS_AT_ONCE) -> bool:
    """An event that failed before may be what stalled its batch, so it runs alone. The others share a batch."""
    batch = [_decoded(runtime, stored) for stored in events]
    alone, asking = asyncio.Semaphore(_ALONE_AT_ONCE), asyncio.Semaphore(questions_at_once)

    async def run_alone(work: _Work) -> None:
        async with alone:
            await _run_and_ask(runtime, [work], asking)

    shared = [work for work in batch if not work.stored.failures]
    suspects = sorted((work for work in batch if work.stored.failures), key=lambda work: work.stored.failures)
    ends = await asyncio.gather(
        _run_and_ask(runtime, shared, asking), *map(run_alone, suspects), return_exceptions=True
    )
    for outage in (end for end in ends if end):
        raise outage
    return bool(events)


async def _run_and_ask(runtime: Runtime, batch: Sequence[_Work], asking: asyncio.Semaphore) -> None:
    await _run(runtime, batch, before_asking=True)
    if questions := [work for work in batch if work.outcome and work.outcome.ask]:
        deadline = asyncio.get_running_loop().time() + _ASKING_S
        await asyncio.gather(*(_ask(runtime, work, asking, deadline) for work in questions))
        await _run(runtime, questions)


def _decoded(runtime: Runtime, stored: Stored) -> _Work:
    try:
        fact_batch = runtime.gateway.decoder.event(stored.delivery.type, stored.delivery.body)
    except Exception as error:
        return _Work(stored, outcome=_outcome_of(error, stored))
    return _Work(stored, replace(fact_batch, unknown_to_stripe=True) if stored.asked else fact_batch)


async def _ask(runtime: Runtime, work: _Work, asking: asyncio.Semaphore, deadline: float) -> None:
    fact_batch, question = work.fact_batch, work.outcome
    assert fact_batch is not None
    assert question is not None
    work.fact_batch = None
    # Stripe's answer is treated as the final state for the event's second, so wait until that second is over.
    await asyncio.sleep(min(1, 1 - (datetime.now(UTC) - work.stored.delivery.received_at).total_seconds()))
    try:
        async with asyncio.timeout_at(deadline), asking:
            work.fact_batch = await refetch(runtime.gateway, fact_batch, unmatched=question.account is None)
    except (StripeFailed, TimeoutError) as error:
        reason = f"{question.reason}. {str(error) or 'Stripe did not answer in time.'}"
        work.outcome = replace(question, reason=reason, ask=False, retry_in_s=5)
    except Exception as error:
        work.outcome = _outcome_of(error, work.stored)


def _outcome_of(error: Exception, stored: Stored) -> Outcome:
    if isinstance(error, NotOurs):
        return Outcome("ignored", str(error))
    if isinstance(error, Undecodable):
        return Outcome("dead", f"it cannot be decoded: {error}")
    log.error("event failed", event_id=stored.delivery.id, exc_info=error)
    return Outcome("waiting", f"failed with {type(error).__name__}: {error}", retry_in_s=5, failed=True)


async def _run(runtime: Runtime, batch: Sequence[_Work], *, before_asking: bool = False) -> bool:
    """Commit the events in chunks, isolating any that fail or stall. True if some event should be retried at once."""
    more_due = False
    for start in range(0, len(batch), MAX_BATCH):
        part, has_stalled = batch[start : start + MAX_BATCH], False
        while part:
            try:
                results = await isolating(partial(_commit, runtime, before_asking), part)
            except Stalled as stall:
                part = await _set_aside(runtime, part, stall, again=has_stalled)
                more_due = has_stalled = True
                continue
            for work, result in zip(part, results, strict=True):
                if isinstance(result, Exception):
                    work.outcome = _outcome_of(result, work.stored)
                    _report(await _record(runtime.pool, [work]))
                more_due |= result is True
            break
    return more_due


async def _set_aside(runtime: Runtime, batch: Sequence[_Work], stall: Stalled, *, again: bool) -> Sequence[_Work]:
    """Record the events that caused a stall as waiting, and return the rest. If Postgres is down, this raises."""
    heard = [work for work in batch if work.fact_batch]
    if not heard:
        raise stall
    accounts = [work.outcome.account if work.outcome else None for work in heard]
    locked = await find_locked(runtime.pool, set(filter(None, accounts))) if isinstance(stall, Locked) else {}
    if isinstance(stall, Locked) and not (locked or again):  # the lock may have been released since: try once more
        return batch
    aside = []
    for work, account in zip(heard, accounts, strict=True):
        if account in locked or (isinstance(stall, Locked) and len(heard) == 1):
            work.outcome = Outcome("waiting", str(stall), account, retry_in_s=_LOCKED_RETRY_S, soon=True)
        elif locked:
            continue
        else:  # no account is locked, so retry each event alone to find the one that stalls
            pause_s = 5 if work.stored.failures else 0
            work.outcome = Outcome("waiting", f"given up: {stall}", account, retry_in_s=pause_s, failed=True)
        aside.append(work)
    _report(await _record(runtime.pool, aside))
    ids = {work.stored.delivery.id for work in aside}
    return [work for work in batch if work.stored.delivery.id not in ids]


async def _commit(runtime: Runtime, before_asking: bool, batch: Sequence[_Work]) -> list[bool]:
    """Settle and record in one transaction. Returns, for each event, whether it left work to retry at once."""
    heard = [(work, work.fact_batch) for work in batch if work.fact_batch]
    is_suspect = len(batch) == 1 and batch[0].stored.failures > 0
    # Two workers often hold events about the same payment. Waiting for the other's locks costs less than a stall.
    async with limited(runtime.pool, alone=is_suspect, patient=len(batch) > 1) as connection:
        outcomes, changes = await merge(runtime, connection, [fact_batch for _, fact_batch in heard])
        for (work, _), outcome in zip(heard, outcomes, strict=True):
            work.outcome = outcome
        settlement = await post(runtime, connection, outcomes, changes)
        done = [work for work in batch if not (before_asking and work.outcome and work.outcome.ask)]
        events = await _record(connection, done)
    _report(events)
    settlement.publish(runtime)
    return [settlement.woke_events or bool(w.outcome and w.outcome.ask and not w.outcome.retry_in_s) for w in batch]


async def _record(writer: Reader, batch: Sequence[_Work]) -> list[Event]:
    now = datetime.now(UTC)
    events = []
    for work in batch:
        assert work.outcome is not None
        delivery, failures = work.stored.delivery, work.stored.failures + 1 if work.outcome.failed else 0
        outcome, retry_at = work.outcome.scheduled(failures, delivery.received_at, now)
        event = Event(
            id=delivery.id,
            type=delivery.type,
            status=outcome.status,
            reason=storable(outcome.reason[:500]),
            attempts=work.stored.attempts + 1,
            failures=failures,
            object_id=work.fact_batch.facts[0].id if work.fact_batch else None,
            account=outcome.account,
            received_at=delivery.received_at,
            processed_at=now,
            retry_at=retry_at,
            waiting_for=outcome.waiting_for or None,
            is_ours=outcome.is_ours,
            asked=outcome.asked,
            customer=None if outcome.account else customer_in(delivery.body),
        )
        events.append((event, delivery))
    await inbox.record(writer, events)
    return [event for event, _ in events]


def _report(events: Sequence[Event]) -> None:
    now = datetime.now(UTC)
    for status, count in Counter(event.status for event in events).items():
        metrics.EVENTS.labels(status).inc(count)
    for event in events:
        if event.status == "applied":
            metrics.APPLY_SECONDS.observe((now - event.received_at).total_seconds())
        write = log.error if event.status == "dead" else log.info
        write("event recorded", event_id=event.id, status=event.status, reason=event.reason)
