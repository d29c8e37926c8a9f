"""One account's rule and its unfinished top-up, under the account's lock. Nothing here does I/O."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import cast, get_args
from uuid import UUID

from msgspec import Struct
from msgspec.structs import replace

from shared.catalog.model import Catalog
from shared.core.credits import ONE
from shared.gateway.facts import CardSaved, ConsentRecord, TopUpInvoice
from shared.ledger.account_ledger import AccountLedger
from shared.notifications.notifier import Message
from shared.payments.model import PaymentItem
from shared.topups.model import Consent, Reason, Rule

SHORTAGE_LASTS = timedelta(minutes=15)  # a top-up for a refused spend begins within this time, or not at all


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
    short_of: int | None = None  # the cost of a spend or hold that was refused above the threshold,
    short_at: datetime | None = None  # and when
    is_stopping: bool | None = None  # its consent has ended or no longer covers it, so it must never be paid
    decline: Reason | None = None  # the card's last
    url: str | None = None  # where the customer can pay it
    refusal: str | None = None  # Stripe's last error, if only the seller can mend it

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
    is_halted: bool = False  # Postgres has lost writes, or the consent is about to end: nothing may be charged
    opening_consent: Consent | None = field(init=False)

    def __post_init__(self) -> None:
        self.opening_consent = self.rule.consent if self.rule else None

    @property
    def consent_change(self) -> ConsentRecord | None:
        """What Stripe must be told, if the consent that the rule had on loading has ended or allows less."""
        before, rule = self.opening_consent, self.rule
        if before is None:
            return None
        if rule and rule.consent and before.is_of(rule):
            return ConsentRecord(before.session, rule.consent.terms) if rule.consent.terms != before.terms else None
        return ConsentRecord(before.session, ended=(rule.reason or "consent_ended") if rule else "deleted")

    @property
    def now(self) -> datetime:
        return self.book.now

    @property
    def own_rule(self) -> Rule | None:
        """The rule, or None if it has another consent, or none, since the top-up began."""
        began_under = self.top_up and self.top_up.consent
        if began_under and self.rule and not began_under.is_of(self.rule):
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
        if catalog.top_up is None or top_up.is_stopping:
            return False
        if top_up.item and (top_up.item.pack_id != rule.pack_id or self.others >= rule.cap(catalog)):
            return False
        if top_up.item and rule.consent and top_up.item.price_cents > rule.consent.terms.price_cents:
            return False
        return account.balance < rule.below or self._is_short(rule, top_up)

    def _is_short(self, rule: Rule, top_up: TopUp) -> bool:
        """Whether the spend that was refused would still be refused, and one pack would cover it."""
        if not (rule.when_short and top_up.short_of and top_up.short_at):
            return False
        account = self.book.with_allowance()
        is_in_time = top_up.counted_at is not None or self.now < top_up.short_at + SHORTAGE_LASTS
        return is_in_time and 0 < top_up.short_of - account.available <= rule.credits * ONE - account.deficit

    # What people do

    def set_rule(self, rule: Rule | None) -> None:
        self.rule = rule
        self._look_again()

    def stop_unless_allowed(self, catalog: Catalog) -> None:
        """After a rule was lowered, stop for good a top-up that has begun and that the new terms do not allow."""
        if self.top_up and self.top_up.counted_at and not self.allows(catalog):
            self.top_up.is_stopping = True

    def obey(self, record: ConsentRecord) -> None:
        """Follow Stripe's record of the consent where it allows less than ours, which may be from a backup."""
        rule, consent = self.rule, self.rule.consent if self.rule else None
        if not (rule and consent):
            return
        if record.session == consent.session and record.terms:
            terms = consent.terms.narrowed_to(record.terms)
            rule.consent, rule.when_short = replace(consent, terms=terms), rule.when_short and terms.when_short
            rule.below, rule.max_per_month = min(rule.below, terms.below), min(rule.max_per_month, terms.max_per_month)
        elif record.ended == "deleted":
            self.set_rule(None)
        else:
            is_known = record.session == consent.session and record.ended in get_args(Reason)
            self.withdraw(cast(Reason, record.ended) if is_known else "consent_ended")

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
            self.top_up.not_before = None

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
            renewal = renewal if renewal and renewal.asks_the_same_as(rule) else None
            self.rule = renewal or replace(rule, consent=None, url=None)
            url = self.rule.url
            if is_first_failure:
                self.tell("top_up.failed", top_up.reason, url)
            self.pause(top_up.reason, url)
        elif rule is None or top_up.is_stopping:  # the new terms could not queue a top-up while this one was open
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
            if self.top_up.counted_at and self.own_rule is None:
                self.top_up.is_stopping = True
