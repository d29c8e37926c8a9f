"""What a customer does with a rule: set it, and end it."""

from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import NamedTuple

from msgspec.structs import replace

from shared.catalog.model import Catalog
from shared.core.errors import NotFound
from shared.flows.payments.customers import Email
from shared.flows.topups.asking import Step, ask_consent, consent_lease, locked_state, try_consent_tasks
from shared.flows.topups.charging import advance_top_up
from shared.gateway.facts import ConsentRecord
from shared.ledger.commands import require_open
from shared.recovery.tasks import Pending, pending_for
from shared.runtime import Runtime
from shared.topups.model import Reason, Rule
from shared.topups.next_action import next_month
from shared.topups.state import TopUpState
from shared.topups.store import consented_to_by, count_this_month, find_rule, find_top_up


async def put_rule(
    runtime: Runtime,
    wanted: Rule,
    user_id: str | None,
    email: Email | None,
    admit: Callable[[], Awaitable[object]],
    authorise: Step | None = None,
) -> None:
    """Save a rule. It applies at once if the existing consent covers its terms and it is not paused.

    Otherwise it waits for a new consent. `admit` may refuse before Stripe is called. `authorise` runs in the
    transaction that saves the rule, so a member who is losing billing rights is either refused or has the rule paused.
    """
    wanted.check(runtime.catalog)
    async with locked_state(runtime, wanted.account, authorise) as state:
        require_open(state.book.account)
        needs_consent = not _apply_under_standing_consent(state, wanted, user_id, runtime.catalog)
    if needs_consent:
        await admit()
        async with consent_lease(runtime, wanted.account):
            asked = await ask_consent(runtime, wanted, user_id, email)
            async with locked_state(runtime, wanted.account, authorise) as state:
                require_open(state.book.account)
                state.set_rule(asked)
    await _tell_stripe(runtime, state)


class Hindrance(NamedTuple):
    """Why an active rule is charging nothing at present."""

    reason: Reason
    url: str | None
    next_try_at: datetime | None


class RuleStatus(NamedTuple):
    rule: Rule
    used_this_month: int
    hindrance: Hindrance | None
    pending: list[Pending]


async def read_rule(runtime: Runtime, account: str) -> RuleStatus:
    pool, now = runtime.pool, runtime.clock.now()
    rule, pending = await find_rule(pool, account), await pending_for(pool, account)
    if rule is None:
        under_way = " A charge that had begun is still being stopped, and may go through." * ("top_up" in pending)
        raise NotFound("no_top_up", f"This account has no top-up rule.{under_way}")
    used, top_up, hindrance = await count_this_month(pool, account, now), await find_top_up(pool, account), None
    is_declined = top_up and top_up.declines and rule.declines and top_up.not_before and not top_up.is_stopping
    if rule.status == "active" and top_up and is_declined:
        hindrance = Hindrance(top_up.decline or "card_declined", top_up.url, top_up.not_before)
    elif rule.status == "active" and runtime.catalog.top_up and used >= rule.cap(runtime.catalog):
        hindrance = Hindrance("monthly_cap", None, next_month(now))
    return RuleStatus(rule, used, hindrance, pending)


def _apply_under_standing_consent(state: TopUpState, wanted: Rule, user_id: str | None, catalog: Catalog) -> bool:
    """Apply `wanted` under the existing consent. Returns False, with nothing changed, if it needs a new consent."""
    rule = state.rule
    if rule is None or (consent := rule.consent) is None:
        return False
    if rule.status == "needs_card":  # a repeat gets the same link
        is_same = (wanted.success_url, wanted.cancel_url) == (rule.success_url, rule.cancel_url)
        is_same &= wanted.asks_the_same_as(rule) and consent.text == wanted.text(catalog)
        return is_same and consent.user_id == user_id and consent.is_open(state.now)
    if rule.status != "active" or not rule.covers(terms := wanted.terms(catalog), catalog):
        return False
    if not wanted.asks_the_same_as(rule):
        if wanted.pack_id == rule.pack_id:  # changing only the limits does not accept changes made to the pack
            wanted = replace(wanted, credits=rule.credits, expires_days=rule.expires_days)
        else:
            wanted = wanted.seen_in(catalog)
        lowered = replace(consent, terms=terms)  # so that nobody can raise them again without asking
        state.set_rule(
            replace(wanted, consent=lowered, status="active", declines=rule.declines, disputed_at=rule.disputed_at)
        )
        state.stop_unless_allowed(catalog)
    return True


async def delete_rule(runtime: Runtime, account: str) -> None:
    await _change(runtime, account, lambda state: state.set_rule(None))


async def limit_consent(runtime: Runtime, account: str, record: ConsentRecord) -> None:
    """End or lower the consent that the record names, if the account's rule still rests on it."""

    def obey(state: TopUpState) -> None:
        if state.opening_consent and state.opening_consent.session == record.session:
            state.obey(record)

    await _change(runtime, account, obey)


async def end_consents(runtime: Runtime, user_id: str, account: str | None = None) -> None:
    """Pause the rules that this user consented to: the given account's, or all of them."""
    for each in await consented_to_by(runtime.pool, user_id):
        if account in (None, each):
            await withdraw_consent(runtime, user_id, each)


async def withdraw_consent(runtime: Runtime, user_id: str, account: str, step: Step | None = None) -> None:
    """Pause the account's rule if this user gave its consent. `step` commits in the same transaction."""

    def withdraw(state: TopUpState) -> None:
        if state.rule and state.rule.consent and state.rule.consent.user_id == user_id:
            state.withdraw("member_left")

    await _change(runtime, account, withdraw, step)


async def _change(
    runtime: Runtime, account: str, change: Callable[[TopUpState], None], step: Step | None = None
) -> None:
    async with locked_state(runtime, account, step) as state:
        change(state)
    await _tell_stripe(runtime, state)


async def _tell_stripe(runtime: Runtime, state: TopUpState) -> None:
    """Void an invoice that must not be paid, which stops even a worker that is about to pay it, and record the change.

    Both are on record in Postgres by now. If Stripe is down, they stay pending, and a worker does them later.
    """
    if state.top_up and state.top_up.is_stopping:
        await advance_top_up(runtime, state.top_up)
    await try_consent_tasks(runtime, state.book.account.id)
