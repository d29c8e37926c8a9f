"""Which changes cause a notification, and what it says. Accounts are locked throughout, so sequences stay in order."""

import hashlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

import msgspec

from shared import views
from shared.catalog.model import Catalog
from shared.core.clock import format_time
from shared.core.credits import format_credits, parse_credits
from shared.identity.accounts import org_id_of
from shared.ledger.account_ledger import AccountLedger
from shared.ledger.allowance import ALLOWANCE
from shared.ledger.model import Account, Entry, new_id
from shared.ledger.movements import Stage
from shared.notifications.store import Draft, saving_notifications
from shared.postgres.database import Write

Level = Literal["enough", "low", "depleted"]

_GRANTS = frozenset({"purchase", "subscription", "bonus", "adjustment"})

_encode = msgspec.json.Encoder(decimal_format="number").encode


class Message(NamedTuple):
    book: AccountLedger
    type: str
    data: Mapping[str, object] = {}
    standing: Account | None = None  # the balance to report. Default: the account's final state


class Notifier:
    def __init__(self, catalog: Catalog) -> None:
        self._threshold = parse_credits(catalog.low_balance, zero=True)

    def follow(self, books: Collection[AccountLedger]) -> Write:
        """The save hook: write notifications for the changes in these ledgers."""
        return saving_messages(message for book in books for message in self._of_book(book))

    def _of_book(self, book: AccountLedger) -> Iterator[Message]:
        book.end_stage()
        for stage in book.stages:
            for entry in filter(_is_grant, stage.entries):
                data = {"amount": format_credits(entry.amount), "entry": views.Entry.of(entry)}
                yield Message(book, "credits.granted", data, stage.after)
            yield from self._crossings(book, stage)
        for payment, taken in book.reversed.items():
            if taken:
                yield Message(book, "credits.reversed", {"amount": format_credits(-taken), "reference_id": payment})

    def _crossings(self, book: AccountLedger, stage: Stage) -> Iterator[Message]:
        """Notify if the balance's level is not the last one notified. A new account's first balance does not count."""
        account, level = book.account, self._level(stage.after.balance)
        before = account.level or (level if book.opening_balance is None else self._level(book.opening_balance))
        account.level = level
        if level == before or account.closed_at:
            return
        crossed = {
            "balance.low": before == "enough" and self._threshold > 0,
            "balance.depleted": level == "depleted",
            "balance.restored": level == "enough",
        }
        data = {"threshold": format_credits(self._threshold) if self._threshold else None}
        yield from (Message(book, kind, data, stage.after) for kind, has_happened in crossed.items() if has_happened)

    def _level(self, balance: int) -> Level:
        return "depleted" if balance == 0 else "low" if balance < self._threshold else "enough"


def _is_grant(entry: Entry) -> bool:
    return entry.type in _GRANTS and entry.amount > 0 and entry.reference_type != ALLOWANCE


def subscription_change(book: AccountLedger, current: views.Current) -> Iterator[Message]:
    """Yield a message if the current subscription differs from the one that the app was last notified of."""
    digest = hashlib.blake2b(_encode(current.subscription), digest_size=8).hexdigest() if current.subscription else None
    if digest != book.account.subscription_told:
        book.account.subscription_told = digest
        yield Message(book, "subscription.changed", msgspec.structs.asdict(current))


def saving_messages(messages: Iterable[Message]) -> Write:
    """This advances each account's `sequence`, so save the accounts' ledgers in the same write."""
    return saving_notifications([_draft(message) for message in messages])


def _draft(message: Message) -> Draft:
    book, account = message.book, message.book.account
    account.sequence, book.is_marked = (account.sequence or 0) + 1, True
    org_id = org_id_of(account.id)
    user_id = account.id.removeprefix("user:") if org_id is None else None
    data = {
        "account": account.id,
        "user_id": user_id,
        "org_id": org_id,
        "sequence": account.sequence,
        "balance": views.Balance.of(message.standing or book.with_allowance(), user_id),
        **message.data,
    }
    body = _encode({"type": message.type, "timestamp": format_time(book.now), "data": data})
    return Draft(new_id(book.now), account.id, account.sequence, message.type, body.decode())
