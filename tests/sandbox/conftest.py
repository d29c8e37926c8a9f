import socket
import threading
import time
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta

import httpx2
import pytest
import stripe
import uvicorn
from starlette.applications import Starlette
from starlette.routing import Mount

from services.sandbox import Price, Sandbox, create_app
from shared.core.clock import Clock

PRICES = [
    Price("price_basic", "prod_basic", "Basic", 1000, "usd", "month"),
    Price("price_pro", "prod_pro", "Pro", 3000, "usd", "month"),
    Price("price_pro_yearly", "prod_pro", "Pro", 30000, "usd", "year"),
    Price("price_pro_quarterly", "prod_pro", "Pro", 9000, "usd", "month", 3),
    Price("price_free", "prod_free", "Free", 0, "usd", "month"),
]


class FrozenClock(Clock):
    """Stands at the end of January, so that the first period is the 28 days to the end of February."""

    def now(self):
        return datetime(2027, 1, 31, tzinfo=UTC) + timedelta(seconds=self.offset_s)


class Shop:
    """Shorthand for what a shop and its buyers do."""

    def __init__(self, sandbox):
        self.sandbox = sandbox

    def order(self, amount_cents=2000, name="100 credits", **overrides):
        price = {"currency": "usd", "unit_amount": amount_cents, "product_data": {"name": name}}
        return {
            "mode": "payment",
            "line_items": [{"price_data": price, "quantity": 1}],
            "success_url": "https://shop.example/done?id={CHECKOUT_SESSION_ID}",
            **overrides,
        }

    def plan(self, price="price_basic", **subscription_data):
        return self.order(
            mode="subscription",
            line_items=[{"price": price, "quantity": 1}],
            subscription_data={"metadata": {"account": "a1"}, **subscription_data},
        )

    def buy(self, **overrides):
        return self.sandbox.pay(self.sandbox.create_session(self.order(**overrides)))

    def subscribe(self, price="price_basic", **subscription_data):
        return self.sandbox.pay(self.sandbox.create_session(self.plan(price, **subscription_data)))

    def customer_of(self, subscription):
        return self.sandbox.retrieve(subscription)["customer"]

    def balance(self, subscription):
        return self.sandbox.retrieve(self.customer_of(subscription))["balance"]

    def status(self, object_id):
        return self.sandbox.retrieve(object_id)["status"]

    def latest_invoice(self, subscription):
        return self.sandbox.retrieve(subscription)["latest_invoice"]

    def overdue(self):
        """A subscription to Pro, and its declined renewal."""
        subscription = self.subscribe("price_pro")
        self.sandbox.fail_renewals(subscription, True)
        self.sandbox.advance(self.sandbox.state.records[subscription].period_end - self.sandbox.now)
        return subscription, self.latest_invoice(subscription)

    def fields(self, object_id, *names):
        return tuple(map(self.sandbox.retrieve(object_id).get, names))

    def amounts(self, invoice):
        return [line["amount"] for line in self.sandbox.retrieve(invoice)["lines"]["data"]]

    def sent(self, event_type):
        return [event["data"]["object"] for event in self.sandbox.events if event["type"] == event_type]


@pytest.fixture
def new_sandbox():
    return lambda: Sandbox("http://sandbox.example", "sk_test_sandbox", FrozenClock(), PRICES, seed=1)


@pytest.fixture
def sandbox(new_sandbox):
    return new_sandbox()


@pytest.fixture
def shop(sandbox):
    return Shop(sandbox)


@contextmanager
def _serving(app):
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, lifespan="off", ws="none", loop="asyncio"))
    with socket.socket(proto=socket.IPPROTO_TCP) as listener:
        listener.bind(("127.0.0.1", 0))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            while not server.started and thread.is_alive():
                time.sleep(0.002)
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


@pytest.fixture
def serve():
    with ExitStack() as stack:
        yield lambda app: stack.enter_context(_serving(app))


@pytest.fixture
def base_url(sandbox, serve):
    sandbox.base_url = serve(Starlette(routes=[Mount("/sandbox", create_app(sandbox))])) + "/sandbox"
    return sandbox.base_url


@pytest.fixture
def connect(base_url):
    with ExitStack() as stack:

        def connect(key="sk_test_sandbox", timeout_s=5, **options):
            http = stripe.HTTPXClient(timeout=timeout_s, allow_sync_methods=True, verify_ssl_certs=False)
            stack.callback(http.close)
            return stripe.StripeClient(key, base_addresses={"api": base_url}, http_client=http, **options).v1

        yield connect


@pytest.fixture
def api(connect):
    return connect()


@pytest.fixture
def http(base_url):
    with httpx2.Client(base_url=base_url, trust_env=False) as client:
        yield client
