"""Stripe's side of a test: the settings that point at the sandbox, and shorthand for what buyers do."""

import time
from pathlib import Path

import jwt
import msgspec

from services.cli.dev import sandbox_prices
from services.sandbox import Price, Sandbox
from shared.catalog.loading import load_catalog
from shared.catalog.model import Catalog

CATALOG_PATH = Path(__file__).with_name("catalog.toml")
CATALOG = load_catalog(CATALOG_PATH)
STRIPE_KEY = "sk_test_for_the_sandbox"
WEBHOOK_SECRET = "whsec_for_the_tests_9Zq4"
JWT_SECRET = "a-test-secret-that-is-long-enough-for-every-hmac-size-0123456789abcdef"
APP = "https://app.example"
HOUR, DAY = 3600, 86_400


def environment(database_url, redis_url, stripe_url, **overrides):
    return {
        "DATABASE_URL": database_url,
        "REDIS_URL": redis_url,
        "STRIPE_SECRET_KEY": STRIPE_KEY,
        "STRIPE_WEBHOOK_SECRET": WEBHOOK_SECRET,
        "CREDITD_STRIPE_API_BASE": stripe_url,
        "CREDITD_CATALOG": str(CATALOG_PATH),
        "CREDITD_JWT_SECRET": JWT_SECRET,
        "CREDITD_SUCCESS_URL": APP + "/paid?session={CHECKOUT_SESSION_ID}",
        "CREDITD_CANCEL_URL": APP + "/pricing",
        **overrides,
    }


def catalog_with(plan, **changes):
    document = msgspec.to_builtins(CATALOG)
    document["plans"][plan] = document["plans"].get(plan, {}) | changes
    return msgspec.convert(document, Catalog)


def write_catalog(folder, tables="", keys=""):
    """The usual catalog, and more. Returns its path."""
    path = folder / "catalog.toml"
    path.write_text(f"{keys}\n{CATALOG_PATH.read_text()}\n{tables}")
    return str(path)


def token(user="u1", lifetime_s=600, **claims):
    return jwt.encode({"sub": user, "exp": int(time.time()) + lifetime_s, **claims}, JWT_SECRET)


def bearer(credential):
    return {"Authorization": f"Bearer {credential}"}


class Stripe(Sandbox):
    """The sandbox, with objects made as a host application would make them: by metadata alone."""

    def __init__(self, base_url, clock, seed=None):
        outside_catalog = Price("price_unlisted", "prod_unlisted", "Unlisted", 5000, "usd", "month")
        super().__init__(base_url, STRIPE_KEY, clock, [*sandbox_prices(CATALOG), outside_catalog], seed=seed)

    def open_purchase(self, credits=100, cents=10_000, account="user:u1", metadata=None, **params):
        goods = {"currency": "usd", "unit_amount": cents, "product_data": {"name": "Credits"}}
        metadata = {"creditd_account": account, "creditd_credits": str(credits)} if metadata is None else metadata
        lines = [{"price_data": goods, "quantity": 1}]
        return self.create_session(
            {"mode": "payment", "line_items": lines, "metadata": metadata, "success_url": APP, **params}
        )

    def buy(self, *args, **options):
        """Returns the PaymentIntent."""
        return self.pay(self.open_purchase(*args, **options))

    def subscribe(self, price="price_basic_month", account="user:u1", quantity=1, customer=None, pay=None, **data):
        """Returns the subscription."""
        metadata = {"creditd_account": account} if account else {}
        params = {
            "mode": "subscription",
            "line_items": [{"price": price, "quantity": quantity}],
            "metadata": metadata,
            "subscription_data": {"metadata": metadata, **data},
            "success_url": APP,
        }
        return self.pay(self.create_session(params | ({"customer": customer} if customer else {})), **pay or {})

    def latest_payment(self, subscription):
        return self.payment_intent_of(self.state.records[subscription].latest_invoice)

    def period_left_s(self, subscription):
        return self.state.records[subscription].period_end - self.clock.unix()
