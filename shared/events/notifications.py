"""Notifications of the payments and subscriptions that a batch of facts has changed."""

from shared import views
from shared.catalog import Catalog
from shared.events.changes import News
from shared.ledger.unit_of_work import Books
from shared.notifications.notifier import Message, subscription_change
from shared.payments.store import load_payments
from shared.postgres.pool import Connection
from shared.subscriptions.store import subscriptions_by_account


def accounts_to_tell(news: News) -> set[str]:
    return {news.payments[session_id].account for session_id in news.settled} | news.subscribers


async def messages_of(connection: Connection, books: Books, news: News, catalog: Catalog) -> list[Message]:
    """The records must have been saved, as they are read back just as the API would read them."""
    messages = [
        Message(books[payment.account], f"payment.{payment.status}", {"payment": views.PaymentRecord.of(payment)})
        for payment in (await load_payments(connection, news.settled)).values()
    ]
    for account, subscriptions in (await subscriptions_by_account(connection, news.subscribers)).items():
        messages += subscription_change(books[account], views.Current.of(subscriptions, catalog))
    return messages
