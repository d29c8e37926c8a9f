"""Notifications of the payments and subscriptions that a batch of facts has changed."""

from shared import views
from shared.catalog.model import Catalog
from shared.events.changes import ChangeSet
from shared.ledger.unit_of_work import UnitOfWork
from shared.notifications.notifier import Message, subscription_change
from shared.payments.store import load_payments
from shared.postgres.pool import Connection
from shared.subscriptions.store import subscriptions_by_account


def accounts_to_tell(changes: ChangeSet) -> set[str]:
    return {changes.payments[session_id].account for session_id in changes.settled} | changes.subscribers


async def messages_of(connection: Connection, books: UnitOfWork, changes: ChangeSet, catalog: Catalog) -> list[Message]:
    """Call this after saving the records: it reads them back, so that notifications match what the API returns."""
    messages = [
        Message(books[payment.account], f"payment.{payment.status}", {"payment": views.PaymentRecord.of(payment)})
        for payment in (await load_payments(connection, changes.settled)).values()
    ]
    for account, subscriptions in (await subscriptions_by_account(connection, changes.subscribers)).items():
        messages += subscription_change(books[account], views.Current.of(subscriptions, catalog))
    return messages
