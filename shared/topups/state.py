"""One account's rule and its unfinished top-up, under the account's lock. Nothing here does I/O."""

from dataclasses import dataclass, field
from datetime import datetime
from uuid import UUID

from msgspec import Struct
from msgspec.structs import replace

from shared.catalog.model import Catalog
from shared.gateway.facts import CardSaved, TopUpInvoice
from shared.ledger.account_ledger import AccountLedger
from shared.notifications.notifier import Message
from shared.payments.model import PaymentItem
from shared.topups.model import Consent, Reason, Rule


class TopUp(Struct):
    id: UUID
    account: str
    due_at: datetime | None  # None: it is finished
    counted_at: datetime | None = None  # None: it has not begun
    consent: Consent | None = None
    item: PaymentItem | None = None
    invoice: str | None = None
    declines: int = 0
    outages: int = 0  # in a row
    spent_keys: int = 0
    not_before: datetime | None = None
    reason: Reason | None = None  # why it cannot go on

    def key(self, action: str) -> str:
        """The idempotency key for an action. Two workers that take the same action get the same key."""
        return f"{self.id}:{action}:{self.declines}:{self.spent_keys}"


@dataclass(slots=True)
class TopUpState:
    book: AccountLedger
    rule: Rule | None
    top_up: TopUp | None
    others: int  # finished top-ups that count towards this month
    last_at: datetime | None  # when the latest finished top-up was counted, in any month
    messages: list[Message] = field(default_factory=list)

    @property
    def now(self) -> datetime:
        return self.book.now

    @property
    def own_rule(self) -> Rule | None:
        """The rule, or None if its consent has changed since the top-up began."""
        began_under = self.top_up and self.top_up.consent
        if began_under and self.rule and self.rule.consent != began_under:
            return None
        return self.rule

    @property
    def awaits_customer(self) -> bool:
        """Whether the top-up's invoice is being left open for the customer to authenticate the payment."""
        return bool(self.own_rule and self.own_rule.reason == "authentication_required")

    def allows(self, catalog: Catalog) -> bool:
        """Whether the top-up is still wanted. This is asked before every step."""
        rule, top_up, account = self.own_rule, self.top_up, self.book.with_allowance()
        if not (rule and top_up) or top_up.reason or rule.status != "active" or account.closed_at:
            return False
        if catalog.top_up is None:
            return False
        if top_up.item and (top_up.item.pack_id != rule.pack_id or self.others >= rule.cap(catalog)):
            return False
        return account.balance < rule.below

    # What people do

    def set_rule(self, rule: Rule | None) -> None:
        self.rule = rule
        self._look_again()

    def take_card(self, card: CardSaved) -> None:
        rule = self.rule
        if rule and rule.consent and rule.consent.session == card.id and rule.consent.given_at is None:
            consent = replace(rule.consent, given_at=card.at, setup_intent=card.setup_intent)
            self.set_rule(replace(rule, consent=consent, status="active", reason=None, url=None, declines=0))
            if rule.disputed_at:  # a dispute opened after this consent may have arrived before it
                self.take_dispute(rule.disputed_at)

    def take_payment(self, invoice: str) -> None:
        """Note that the invoice is paid. A worker ends the top-up later, once it has seen which card paid."""
        if self.top_up and self.top_up.invoice == invoice:
            if self.rule and self.awaits_customer:
                self.rule.status, self.rule.reason, self.rule.url = "active", None, None
            self.top_up.counted_at = self.top_up.due_at = self.now

    def take_dispute(self, opened_at: int) -> None:
        """A dispute of any of the account's payments withdraws consent, unless the consent was given after it."""
        if (rule := self.rule) is None:
            return
        rule.disputed_at = max(opened_at, rule.disputed_at or 0)
        if rule.consent and rule.consent.given_at is not None and rule.consent.given_at <= opened_at:
            self.withdraw("disputed")

    def withdraw(self, reason: Reason) -> None:
        """Drop the consent and pause the rule. Only a new consent ends this pause."""
        if self.rule and self.rule.consent:
            self.rule.consent = None
            self.pause(reason)
            self._look_again()

    # How a top-up ends

    def finish_paid(self, invoice: TopUpInvoice) -> None:
        """End a paid top-up. The card's decline count is reset only if that card paid, and not another method."""
        top_up, rule = self.top_up, self.own_rule
        assert top_up is not None
        if rule and invoice.is_paid_by_card:
            rule.declines = 0
        elif rule:
            rule.count(invoice.declines[top_up.declines :])
        top_up.reason = top_up.due_at = None

    def give_up(self, renewal: Rule | None) -> None:
        """End the top-up unpaid. If it has a failure reason, pause the rule, offering the link from `renewal`."""
        top_up, rule = self.top_up, self.own_rule
        assert top_up is not None
        top_up.due_at = None
        if rule and top_up.reason:
            is_first_failure = rule.status == "active" and top_up.counted_at
            renewal = renewal if renewal and renewal.choices == rule.choices else None
            self.rule = renewal or replace(rule, consent=None, url=None)
            url = self.rule.url
            if is_first_failure:
                self.tell("top_up.failed", top_up.reason, url)
            self.pause(top_up.reason, url)
        elif rule is None:  # the rule was replaced, and the new one could not queue a top-up while this one was open
            self.book.is_wanting = True

    def pause(self, reason: Reason, url: str | None = None) -> None:
        assert self.rule is not None
        self.rule.status, self.rule.reason, self.rule.url = "paused", reason, url
        self.tell("top_up.paused", reason, url)

    def tell(self, kind: str, reason: Reason, url: str | None = None) -> None:
        self.messages.append(Message(self.book, kind, {"reason": reason, "url": url}))

    def _look_again(self) -> None:
        self.book.is_wanting = True
        if self.top_up and self.top_up.due_at:
            self.top_up.due_at = self.now
