"""What a customer does with a rule: set it, and end it."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from msgspec.structs import replace

from shared.catalog.model import Catalog
from shared.core.errors import NotFound, Problem
from shared.flows.payments.customers import Email
from shared.flows.topups.asking import Step, ask_consent, locked_state
from shared.flows.topups.charging import advance_top_up
from shared.ledger.commands import require_open
from shared.runtime import Runtime
from shared.topups.model import Rule
from shared.topups.state import TopUpState
from shared.topups.store import consented_to_by, count_this_month, find_rule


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
        if _apply_under_standing_consent(state, wanted, user_id, runtime.catalog):
            return
    await admit()
    asked = await ask_consent(runtime, wanted, user_id, email)
    await _change(runtime, wanted.account, lambda state: _replace(state, asked), authorise)


async def read_rule(runtime: Runtime, account: str) -> tuple[Rule, int]:
    """The rule, and how many top-ups count towards this month's cap."""
    if (rule := await find_rule(runtime.pool, account)) is None:
        raise NotFound("no_top_up", "This account has no top-up rule.")
    return rule, await count_this_month(runtime.pool, account, runtime.clock.now())


def _apply_under_standing_consent(state: TopUpState, wanted: Rule, user_id: str | None, catalog: Catalog) -> bool:
    """Apply `wanted` under the existing consent. Returns False, with nothing changed, if it needs a new consent."""
    rule = state.rule
    if rule is None or (consent := rule.consent) is None:
        return False
    if rule.status == "needs_card":  # a repeat gets the same link
        is_same = (wanted.success_url, wanted.cancel_url) == (rule.success_url, rule.cancel_url)
        is_same &= wanted.choices == rule.choices and consent.text == wanted.text(catalog)
        return is_same and consent.user_id == user_id and consent.is_open(state.now)
    if rule.status != "active" or not consent.terms.cover(wanted.terms(catalog)):
        return False
    if wanted.choices != rule.choices:
        if wanted.pack_id == rule.pack_id:  # changing only the limits does not accept changes made to the pack
            wanted = replace(wanted, credits=rule.credits, expires_days=rule.expires_days)
        else:
            wanted = wanted.seen_in(catalog)
        state.set_rule(replace(wanted, consent=consent, status="active", declines=rule.declines))
    return True


def _replace(state: TopUpState, rule: Rule) -> None:
    require_open(state.book.account)
    state.set_rule(rule)


async def delete_rule(runtime: Runtime, account: str) -> None:
    await _change(runtime, account, lambda state: state.set_rule(None))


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
    """Apply `change`. If the consent changed, void the old rule's invoice, so that no worker can still pay it.

    If Stripe is down, the change still commits, and a worker voids the invoice later.
    """
    async with locked_state(runtime, account, step) as state:
        before = state.rule and state.rule.consent
        change(state)
        after = state.rule and state.rule.consent
    if before != after and state.top_up:
        await advance_top_up(runtime, state.top_up)
    if before and before != after and before.is_open(state.now):
        with suppress(Problem):  # best effort: completing the old Checkout would change nothing
            await runtime.gateway.expire_checkout(before.session)
