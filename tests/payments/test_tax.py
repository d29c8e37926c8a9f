"""Tax changes what is paid, and never the credits. The sandbox takes 20%."""

import itertools
from pathlib import Path

import pytest
from stripe.params.checkout import SessionCreateParams

from services.sandbox.params import check
from shared.catalog.loading import load_catalog
from shared.catalog.model import CheckoutTerms
from shared.core.errors import ConfigError
from shared.gateway.sessions import Goods, Sale, SessionRequests
from shared.setup.plans import plan_steps
from shared.subscriptions.store import list_invoices
from tests.support.billing import APP, write_catalog

PLANS = """
[plans.small]
name = "Small"
monthly_credits = 1000
monthly = { price = 1200 }
[plans.big]
name = "Big"
monthly_credits = 3000
monthly = { price = 3600 }
"""


def under(terms, *expected):
    return pytest.param(*expected, marks=pytest.mark.catalog(f"{PLANS}\n[checkout]\n{terms}"), id=terms)


@pytest.mark.parametrize(
    ("total", "tax"),
    [
        under("invoices = true", 1500, None),
        under('tax = "automatic"', 1800, 300),
        under('tax = "automatic"\ntax_ids = true\ninvoices = true', 1800, 300),
        under('tax = "automatic"\ntax_behavior = "inclusive"', 1500, 250),
        under('tax = "managed"', 1800, 300),
    ],
)
@pytest.mark.parametrize("order", [list, reversed])
async def test_a_pack_is_granted_once_and_refunded_by_its_share(world, shape, order, total, tax):
    session = await world.checkout()
    intent = world.stripe.pay(session)
    world.stripe.refund(intent, total // 4)
    await world.deliver(list(order(world.take_events())))
    record = (await world.get(f"/api/payments/session/{session}")).json()
    assert (record["amount"], record.get("tax"), record["credits"]) == (total, tax, 100)
    assert (await world.entries(), await world.unsettled()) == ([("purchase", "100"), ("refund", "-25")], [])


@pytest.mark.parametrize(
    ("total", "tax"),
    [
        under('tax = "off"', 3600, 0),
        under('tax = "automatic"', 4320, 720),
        under('tax = "automatic"\ntax_behavior = "inclusive"', 3600, 600),
        under('tax = "managed"', 4320, 720),
    ],
)
async def test_a_plan_is_worth_the_same_under_any_tax(world, shape, total, tax):
    for step in await plan_steps(world.runtime):
        await step.run()
    answer = await world.post("/api/v1/subscriptions/checkout", {"plan": "big"})
    subscription = world.stripe.pay(answer.json()["sessionId"])
    first = world.stripe.latest_payment(subscription)
    await world.deliver()
    [invoice] = await list_invoices(world.pool, "user:u1", limit=5)
    assert (invoice.total_cents, invoice.tax_cents, await world.balance()) == (total, tax, "3000")

    await world.advance(world.stripe.period_left_s(subscription) // 2)
    world.stripe.change_plan(subscription, world.runtime.catalog.offer("small", "monthly").price.stripe_price)
    await world.deliver()
    assert await world.balance() == "2000"
    world.stripe.refund(first, total // 3)  # pays out the downgrade's credit, with its tax
    await world.deliver()
    assert await world.balance() == "2000"
    world.stripe.refund(first, total // 3)
    await world.deliver()
    assert await world.balance() == "1000"


@pytest.mark.parametrize(
    ("terms", "reason"),
    [
        ('tax = "managed"\ntax_ids = true', 'checkout.tax_ids cannot go with tax = "managed"'),
        ('tax = "managed"\ninvoices = true', 'checkout.invoices cannot go with tax = "managed"'),
        ("tax = true", '"off", "automatic" or "managed"'),
        ('tax_code = "saas"', "one of Stripe's tax codes"),
        ('tax_behaviour = "inclusive"', "not a known key"),
    ],
)
def test_what_stripe_forbids_stops_start_up(tmp_path, terms, reason):
    with pytest.raises(ConfigError, match=reason):
        load_catalog(Path(write_catalog(tmp_path, f"[checkout]\n{terms}")))


def test_every_request_for_a_session_has_the_sdks_types():
    either = (False, True)
    choices = itertools.product(("off", "automatic", "managed"), ("exclusive", "inclusive"), either, either, either)
    for tax, behavior, tax_ids, invoices, known in choices:
        requests = SessionRequests(CheckoutTerms(tax, "txcd_10103000", behavior, tax_ids, invoices), "eu")
        sale = Sale("user:u1", "cus_1" if known else None, APP, APP, promotion_codes=True)
        pack = requests.purchase(sale, [Goods("Pack", 100, 1)], "usd", 10**6, {30: 10**6})
        for params in (pack, requests.subscription(sale, "price_1", 7)):
            assert check(params, SessionCreateParams) == params
