"""Plans, the current subscription, subscribing and the billing portal."""

from functools import partial

from msgspec import Struct

from services.api import mistyped_fields
from services.api.auth import Access
from services.api.checkouts import CheckoutOptions, ReturnUrl, check_out, return_url
from services.api.error_codes import CHECKOUT, STRIPE, errors
from services.api.routing import AccountQuery, Call, Routes
from shared.catalog.model import Cycle
from shared.core.currencies import major_units
from shared.flows.subscriptions.checkout import subscribe_to
from shared.flows.subscriptions.portal import open_portal
from shared.identity.accounts import OrgId
from shared.subscriptions.store import subscriptions_of
from shared.views import Current, Number, PlanDetails

routes = Routes("Subscriptions")


class Plan(PlanDetails, rename="camel", omit_defaults=True):
    """`price` is for a month and `yearlyPrice` for a year, in major units."""

    yearly_price: Number | None
    currency: str
    trial_days: int
    trial_credits: int
    rollover: bool
    rollover_months: int = 0


class Plans(Struct):
    plans: list[Plan]


class PlanCheckout(CheckoutOptions, kw_only=True, rename="camel"):
    plan: str
    billing_cycle: Cycle = "monthly"


class PlanSession(Struct, rename="camel"):
    session_id: str
    url: str | None


class PortalRequest(Struct, rename="camel"):
    org_id: OrgId | None = None
    return_url: ReturnUrl | None = None


class Portal(Struct):
    url: str


@routes.add("GET", "/api/v1/subscriptions/plans", Access.PUBLIC)
async def list_plans(call: Call) -> Plans:
    """List the plans on sale."""
    currency = call.runtime.catalog.currency
    return Plans(
        [
            Plan(
                plan_id,
                plan.name,
                plan.monthly_credits,
                major_units(plan.monthly.price, currency),
                plan.features,
                major_units(plan.yearly.price, currency) if plan.yearly else None,
                currency,
                plan.trial_days,
                plan.trial_credits,
                plan.rollover,
                plan.rollover_months,
            )
            for plan_id, plan in call.runtime.catalog.plans.items()
        ]
    )


@routes.add("GET", "/api/v1/subscriptions/current/api", Access.KEY, name="current_subscription_with_key")
@routes.add("GET", "/api/v1/subscriptions/current", Access.JWT)
async def current_subscription(call: Call, query: AccountQuery) -> Current:
    """Read the current subscription. Of several, a live one wins, then the newest."""
    return Current.of(await subscriptions_of(call.runtime.pool, await call.account(query)), call.runtime.catalog)


@routes.add(
    "POST",
    "/api/v1/subscriptions/checkout",
    Access.USER,
    idempotency_key="optional",
    mistyped=mistyped_fields.PLAN,
    errors=CHECKOUT | errors("unknown_plan", "already_subscribed", "not_set_up"),
)
async def subscribe(call: Call, query: AccountQuery, body: PlanCheckout) -> PlanSession:
    """Open a checkout for a plan. It expires any open one, and is 409 while a subscription has not ended.

    A subscription that was never paid for is cancelled instead.
    """
    start = partial(subscribe_to, call.runtime, body.plan, body.billing_cycle)
    payment = await check_out(call, query, body, "plan", start)
    return PlanSession(payment.session_id, payment.url)


@routes.add(
    "POST",
    "/api/v1/subscriptions/portal",
    Access.BILLING,
    mistyped=mistyped_fields.ACCOUNT_ONLY,
    errors=STRIPE | errors("rate_limited", "url_not_allowed", "no_customer"),
)
async def portal(call: Call, query: AccountQuery, body: PortalRequest) -> Portal:
    """Open Stripe's billing portal."""
    account = await call.billed_account(query, body.org_id)
    back = return_url(call, "returnUrl", body.return_url) or call.api.settings.cancel_url
    await call.api.rate_limit.admit(account)
    return Portal(await open_portal(call.runtime, account, back))
