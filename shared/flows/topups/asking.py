"""What both top-up flows need: an account's top-up state under its lock, and a customer's consent."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress

import msgspec
from msgspec.structs import replace

from shared.core.errors import Problem
from shared.flows.payments.checkout import Order, sell
from shared.flows.payments.customers import Email
from shared.gateway.client import OpenedSession
from shared.gateway.facts import ConsentRecord
from shared.gateway.sessions import Sale
from shared.notifications.notifier import saving_messages
from shared.postgres.isolation import limited
from shared.postgres.leases import lease
from shared.postgres.pool import Connection
from shared.recovery.journal import ConsentChanged
from shared.recovery.tasks import Task, attempt, tasks_of
from shared.runtime import Runtime
from shared.topups.model import Consent, Rule
from shared.topups.state import TopUpState
from shared.topups.store import ConsentTask, find_rule, load_states, save_states

Step = Callable[[Connection], Awaitable[object]]


@asynccontextmanager
async def locked_state(runtime: Runtime, account: str, step: Step | None = None) -> AsyncIterator[TopUpState]:
    """Lock the account, yield its top-up state, and commit changes on exit. `step` runs first, under the same lock."""
    async with limited(runtime.pool, alone=True) as connection:
        books = await runtime.ledger.lock(connection, [account])
        if step:
            await step(connection)
        state = (await load_states(connection, books, [account]))[account]
        yield state
        await save_states(connection, [state])
        changed = await books.save(saving_messages(state.messages if runtime.settings.notify else ()))
    runtime.announcer.announce(changed)
    if record := state.consent_change:
        await runtime.journal.add(ConsentChanged(account, record))


def consent_lease(runtime: Runtime, account: str) -> AbstractAsyncContextManager[None]:
    """Hold this while writing Stripe's record of a consent, and until a new consent is saved, so that the two agree."""
    return lease(runtime.pool, f"consent:{account}")


async def ask_consent(runtime: Runtime, rule: Rule, user_id: str | None, email: Email | None = None) -> Rule:
    """Return the rule with a Checkout that shows its terms and saves a card. A subscription's card is never reused."""
    catalog, customers = runtime.catalog, []

    async def open_session(sale: Sale) -> OpenedSession:
        customers.append(sale.customer or "")
        return await runtime.gateway.open_card(sale, catalog.currency, rule.text(catalog))

    session = await sell(
        runtime, Order(rule.account, rule.success_url, rule.cancel_url, False, None, email), open_session
    )
    consent = Consent(session.id, customers[-1], user_id, rule.terms(catalog), rule.text(catalog), runtime.clock.now())
    await runtime.gateway.consents.write(consent.customer, ConsentRecord(session.id, consent.terms))
    return replace(rule.seen_in(catalog), consent=consent, url=session.url)


async def record_consent_change(runtime: Runtime, task: Task) -> None:
    """The task that tells Stripe that a consent has ended, or allows less."""
    change = msgspec.json.decode(task.data or b"", type=ConsentTask)
    async with consent_lease(runtime, task.account):
        rule = await find_rule(runtime.pool, task.account)
        present = rule.consent.session if rule and rule.consent else None
        await runtime.gateway.consents.narrow(change.customer, change.record, present)
    if change.is_open:
        with suppress(Problem):  # it may be over already, and completing it would change nothing
            await runtime.gateway.expire_checkout(change.record.session)


async def try_consent_tasks(runtime: Runtime, account: str) -> None:
    """Tell Stripe now. If that fails, a worker tries again."""
    for task in await tasks_of(runtime.pool, account):
        if task.kind == "consent" and await attempt(
            runtime.pool, task, runtime.clock.now(), record_consent_change(runtime, task)
        ):
            return
