"""What a batch of facts means for top-ups: a card was saved, an invoice was paid, a payment is disputed."""

from shared.events.changes import News
from shared.ledger.unit_of_work import Books
from shared.notifications.notifier import Message
from shared.payments.model import Payment
from shared.postgres.pool import Connection
from shared.topups.store import load_cases, save_cases


def accounts_in(news: News) -> set[str]:
    disputed = {account for account, _ in news.disputes}
    return {card.account for card in news.cards} | {payment.account for payment in _paid(news)} | disputed


async def hear(connection: Connection, books: Books, news: News) -> list[Message]:
    cases = await load_cases(connection, books, accounts_in(news))
    for card in news.cards:
        cases[card.account].take_card(card)
    for payment in _paid(news):
        cases[payment.account].take_payment(payment.session_id)
    for account, opened_at in news.disputes:
        cases[account].take_dispute(opened_at)
    await save_cases(connection, cases.values())
    return [message for case in cases.values() for message in case.messages]


def _paid(news: News) -> list[Payment]:
    settled = (news.payments[session_id] for session_id in news.settled)
    return [payment for payment in settled if payment.is_top_up and payment.status == "completed"]
