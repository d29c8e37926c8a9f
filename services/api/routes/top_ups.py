"""Automatic top-up: an account's rule. The routes take the same callers as the billing portal."""

from functools import partial
from typing import Annotated

from msgspec import UNSET, Meta, Struct, UnsetType

from services.api import mistyped_fields
from services.api.auth import Access
from services.api.checkouts import GivenEmail, ReturnUrl, email_of, return_url
from services.api.error_codes import CHECKOUT, STRIPE, errors
from services.api.routing import AccountQuery, Amount, Call, Routes
from shared.catalog.model import MAX_TOP_UPS
from shared.core.clock import format_time
from shared.core.credits import format_credits, parse_credits
from shared.flows.topups.consent import delete_rule, put_rule, read_rule
from shared.identity.accounts import OrgId
from shared.recovery.tasks import Pending, pending_for
from shared.topups.model import Reason, Rule, Status
from shared.views import Credits, Time

routes = Routes("Automatic top-up")

PATH = "/api/v1/credits/top-up"


class TopUpChoices(Struct, forbid_unknown_fields=True):  # a misspelt field must not charge another account
    pack_id: Annotated[str, Meta(max_length=255)]
    below: Amount
    max_per_month: Annotated[int, Meta(ge=1, le=MAX_TOP_UPS)]
    org_id: OrgId | None = None
    success_url: ReturnUrl | None = None
    cancel_url: ReturnUrl | None = None
    email: GivenEmail = UNSET
    when_short: Annotated[
        bool, Meta(description="Also top up when a spend or hold is refused above `below`, if one pack would cover it.")
    ] = False


class TopUpProblem(Struct):
    """Why an active rule is charging nothing at present. At `url` the customer can pay with another card."""

    reason: Reason
    url: str | None
    next_try_at: Time | None


class TopUpRule(Struct):
    """With `needs_card`, send the customer to `url`. A paused rule has one too, if they can put it right there."""

    pack_id: str
    below: Credits
    max_per_month: int
    used_this_month: int
    status: Status
    reason: Reason | None
    url: str | None
    when_short: bool = False
    problem: TopUpProblem | None = None
    pending: list[Pending] | UnsetType = UNSET  # only while a worker has something left to do at Stripe


@routes.add(
    "PUT",
    PATH,
    Access.BILLING,
    mistyped=mistyped_fields.ACCOUNT_ONLY,
    errors=CHECKOUT | errors("top_up_not_offered", "unknown_pack", "invalid_amount", "no_top_up"),
)
async def set_top_up(call: Call, query: AccountQuery, body: TopUpChoices) -> TopUpRule:
    """Buy a pack whenever the balance is below a threshold. Terms that allow more than before need consent again."""
    account, settings = await call.billed_account(query, body.org_id), call.api.settings
    wanted = Rule(
        account,
        body.pack_id,
        parse_credits(body.below, name="below"),
        body.max_per_month,
        return_url(call, "success_url", body.success_url) or settings.success_url,
        return_url(call, "cancel_url", body.cancel_url) or settings.cancel_url,
        when_short=body.when_short,
    )
    user_id, email = call.caller.acting_for(query.user_id), email_of(call, account, body.email)
    admit = partial(call.api.rate_limit.admit, account)
    authorise = partial(call.api.guard.keep_billing_right, call.caller, user_id, account)
    await put_rule(call.runtime, wanted, user_id, email, admit, authorise)
    return await _shown(call, query, account)


@routes.add("GET", PATH, Access.BILLING, errors=errors("no_top_up"))
async def read_top_up(call: Call, query: AccountQuery) -> TopUpRule:
    """Read the rule. This never calls Stripe."""
    return await _shown(call, query, await call.billed_account(query))


class ForOrganisation(Struct, forbid_unknown_fields=True):
    org_id: OrgId | None = None


@routes.add(
    "DELETE",
    PATH,
    Access.BILLING,
    status=204,
    mistyped=mistyped_fields.ACCOUNT_ONLY,
    errors=STRIPE,
    may_be_pending=True,
)
async def end_top_up(call: Call, query: AccountQuery, body: ForOrganisation) -> None:
    """Delete the rule, and void a top-up that has not been paid. Repeat it until it answers 204 to learn of the end."""
    account = await call.billed_account(query, body.org_id)
    await delete_rule(call.runtime, account)
    call.pending = await pending_for(call.runtime.pool, account)


async def _shown(call: Call, query: AccountQuery, account: str) -> TopUpRule:
    rule, used, hindrance, pending = await read_rule(call.runtime, account)
    url = rule.url_for(call.caller.acting_for(query.user_id), call.runtime.clock.now())
    shown = TopUpRule(rule.pack_id, format_credits(rule.below), rule.max_per_month, used, rule.status, rule.reason, url)
    shown.when_short, shown.pending = rule.when_short, pending or UNSET
    if hindrance:
        next_try_at = format_time(hindrance.next_try_at) if hindrance.next_try_at else None
        shown.problem = TopUpProblem(hindrance.reason, hindrance.url, next_try_at)
    return shown
