"""What a batch of facts means for top-ups: a card was saved, an invoice was paid, a payment is disputed."""

from shared.events.changes import ChangeSet, Dispute
from shared.gateway.facts import CardSaved
from shared.ledger.unit_of_work import UnitOfWork
from shared.notifications.notifier import Message
from shared.payments.model import Payment
from shared.postgres.pool import Connection
from shared.topups.store import load_states, save_states


def accounts_in(changes: ChangeSet) -> set[str]:
    cards, disputes = changes.of(CardSaved), changes.of(Dispute)
    return {each.account for group in (cards, _paid(changes), disputes) for each in group}


async def merge(connection: Connection, books: UnitOfWork, changes: ChangeSet) -> list[Message]:
    states = await load_states(connection, books, accounts_in(changes))
    for card in changes.of(CardSaved):
        states[card.account].take_card(card)
    for payment in _paid(changes):
        states[payment.account].take_payment(payment.session_id)
    for account, opened_at in changes.of(Dispute):
        states[account].take_dispute(opened_at)
    await save_states(connection, states.values())
    return [message for state in states.values() for message in state.messages]


def _paid(changes: ChangeSet) -> list[Payment]:
    settled = (changes.payments[session_id] for session_id in changes.settled)
    return [payment for payment in settled if payment.is_top_up and payment.status == "completed"]
