"""Signed webhooks of about 6 KB, each for a different payment, stamped out from one of the sandbox's."""

import re
import secrets
from random import Random

from services.receiver.webhook import WEBHOOK_PATH
from services.sandbox import encode, sign
from shared.core.clock import Clock
from tests.benchmarks.load import request
from tests.support.billing import WEBHOOK_SECRET, Stripe

SIZE_BYTES = 6000
PURCHASE_CREDITS, PLAN_CREDITS = 100, 1000

_ID = re.compile(rb"\b(evt|cs_test|pi|in|il|sub|si|cus)_[A-Za-z0-9]{14,}")


def padded(event):
    random, metadata = Random(1), event["data"]["object"]["metadata"]
    while len(encode(event)) < SIZE_BYTES:  # random, so that it compresses no better than real fields
        metadata[f"note_{len(metadata)}"] = random.randbytes(24).hex()
    return encode(event)


class Webhooks:
    def __init__(self, event_type):
        stripe = Stripe("http://127.0.0.1", Clock(), seed=1)
        if event_type == "invoice.paid":
            stripe.subscribe("price_basic_month", account="user:WHO")
        else:
            session = stripe.open_purchase(PURCHASE_CREDITS, account="user:WHO")
            stripe.pay(session, delayed="async" in event_type)
            if "async" in event_type:
                stripe.settle_delayed(session, True)
        [event] = [event for event in stripe.events if event["type"] == event_type]
        self._template = _ID.sub(rb"\1_UNIQUE", padded(event))

    def body(self, user, unique=None):
        """Ids are random, as Stripe's are, so that indexes fill as they would."""
        unique = unique or secrets.token_hex(12)
        return self._template.replace(b"UNIQUE", unique.encode()).replace(b"WHO", user.encode())

    def spread(self, count, accounts):
        return (signed(self.body(f"u{n % accounts}")) for n in range(count))


def signed(body):
    return request("POST", WEBHOOK_PATH, {"Stripe-Signature": sign(body, WEBHOOK_SECRET)}, body)


PURCHASES, INVOICES = Webhooks("checkout.session.completed"), Webhooks("invoice.paid")
