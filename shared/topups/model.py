"""What a customer has asked for, and what they have consented to."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from math import inf
from typing import Literal, Self

from msgspec import Struct
from msgspec.structs import replace

from shared.catalog.model import Catalog
from shared.core.credits import format_credits
from shared.core.currencies import MINIMUM_CHARGES, format_money
from shared.core.errors import Invalid, NotFound
from shared.gateway.facts import ConsentRecord, Decline, Terms

Status = Literal["needs_card", "active", "paused"]
Reason = Literal[
    "authentication_required",
    "card_declined",
    "consent_ended",
    "disputed",
    "expired_card",
    "insufficient_funds",
    "member_left",
    "monthly_cap",
    "pack_removed",
    "price_changed",
    "refused",
    "unpaid_balance",
]

_LINK_LASTS = timedelta(hours=24)  # as a Checkout Session does


class Consent(Struct, frozen=True):
    """A Checkout Session that shows the terms and saves a card. The customer consents by completing it."""

    session: str
    customer: str
    user_id: str | None  # the user who was asked, if the app named one
    terms: Terms
    text: str
    asked_at: datetime
    given_at: int | None = None  # by Stripe's clock
    setup_intent: str | None = None

    def is_of(self, rule: "Rule") -> bool:
        """Whether the rule still rests on this consent, though perhaps on lower terms."""
        return rule.consent is not None and rule.consent.session == self.session

    def is_upheld_by(self, record: ConsentRecord) -> bool:
        """Whether the record is of this consent, and allows all that it does."""
        return record.session == self.session and record.terms is not None and record.terms.cover(self.terms)

    def is_open(self, now: datetime) -> bool:
        return self.given_at is None and now < self.asked_at + _LINK_LASTS


class Rule(Struct):
    account: str
    pack_id: str
    below: int
    max_per_month: int
    success_url: str
    cancel_url: str
    consent: Consent | None = None
    status: Status = "needs_card"
    reason: Reason | None = None
    url: str | None = None
    declines: int = 0
    credits: int = 0
    expires_days: int | None = None
    disputed_at: int | None = None
    when_short: bool = False

    @property
    def choices(self) -> tuple[str, int, int]:
        return self.pack_id, self.below, self.max_per_month

    def asks_the_same_as(self, other: Self) -> bool:
        return (self.choices, self.when_short) == (other.choices, other.when_short)

    def count(self, declines: Iterable[Decline]) -> None:
        self.declines += sum(not decline.asks_for_customer for decline in declines)

    def seen_in(self, catalog: Catalog) -> Self:
        """A copy of the rule with its pack's current credits and expiry."""
        pack = catalog.packs[self.pack_id]
        return replace(self, credits=pack.credits, expires_days=pack.expires_days)

    def url_for(self, user_id: str | None, now: datetime) -> str | None:
        """The link to show this user. An open consent link is hidden from members other than the one who was asked."""
        if (consent := self.consent) is None or consent.given_at is not None:
            return self.url
        is_anothers = None not in (user_id, consent.user_id) and user_id != consent.user_id
        return self.url if consent.is_open(now) and not is_anothers else None

    def cap(self, catalog: Catalog) -> int:
        return min(self.max_per_month, catalog.top_up.max_per_month if catalog.top_up else 0)

    def terms(self, catalog: Catalog) -> Terms:
        plus_tax = catalog.checkout.tax == "automatic" and catalog.checkout.tax_behavior == "exclusive"
        price = catalog.packs[self.pack_id].price
        return Terms(price, catalog.currency, plus_tax, self.below, self.max_per_month, self.when_short)

    def covers(self, wanted: Terms, catalog: Catalog) -> bool:
        """Whether these terms need no new consent. 0.2.0 lowered a rule but not its consent, so both count."""
        in_force = self.terms(catalog) if self.pack_id in catalog.packs else None
        in_force = in_force or replace(wanted, below=self.below, max_per_month=self.max_per_month)
        return self.consent is not None and self.consent.terms.cover(wanted) and in_force.cover(wanted)

    def text(self, catalog: Catalog) -> str:
        """What the customer agrees to: permission, amount, timing, and how to stop."""
        pack, terms = catalog.packs[self.pack_id], self.terms(catalog)
        price = format_money(terms.price_cents, terms.currency) + " plus tax" * terms.plus_tax
        lasting = f" that last {pack.expires_days} days" if pack.expires_days else ""
        short = "or is too low for something that this pack would cover, " * self.when_short
        return (
            f"You allow us to charge this card {price} for {pack.name} ({pack.credits} credits{lasting}) whenever your "
            f"balance is below {format_credits(self.below)} credits, which it may be now, {short}and at most "
            f"{self.max_per_month} time{'s' * (self.max_per_month > 1)} in a calendar month (UTC). "
            "You can turn automatic top-up off at any time in your account."
        )

    def check(self, catalog: Catalog) -> None:
        if catalog.top_up is None:
            raise NotFound("top_up_not_offered", "The catalog has no [top_up], so automatic top-up is off.")
        if (pack := catalog.packs.get(self.pack_id)) is None:
            raise Invalid("unknown_pack", f"There is no pack {self.pack_id!r}.")
        if self.max_per_month > catalog.top_up.max_per_month:
            raise Invalid("invalid_body", f"max_per_month must be at most {catalog.top_up.max_per_month}")
        if pack.price < MINIMUM_CHARGES.get(catalog.currency, 0):  # Stripe would mark the invoice paid without charging
            raise Invalid("amount_too_small", f"The pack {self.pack_id!r} costs less than Stripe can charge.")

    def obstacle(self, catalog: Catalog) -> Reason | None:
        """The reason, if any, why the current catalog does not allow this rule to be charged."""
        if (pack := catalog.packs.get(self.pack_id)) is None:
            return "pack_removed"
        has_shrunk = pack.credits < self.credits or (pack.expires_days or inf) < (self.expires_days or inf)
        is_covered = self.consent and self.consent.terms.cover(self.terms(catalog))
        return None if is_covered and not has_shrunk else "price_changed"
