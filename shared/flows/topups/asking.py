"""What both top-up flows need: an account's top-up state under its lock, and a customer's consent."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from msgspec.structs import replace

from shared.flows.payments.checkout import Order, sell
from shared.flows.payments.customers import Email
from shared.gateway.client import OpenedSession
from shared.gateway.sessions import Sale
from shared.notifications.notifier import saving_messages
from shared.postgres.isolation import limited
from shared.postgres.pool import Connection
from shared.runtime import Runtime
from shared.topups.model import Consent, Rule
from shared.topups.state import TopUpState
from shared.topups.store import load_states, save_states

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
    return replace(rule.seen_in(catalog), consent=consent, url=session.url)
