"""Subscriptions in their fourth year. One is billed month by month, and its rows are copied for the others."""

import itertools
import re
from datetime import UTC, datetime

from services.sandbox import encode
from shared.config.settings import settings_from
from shared.core.clock import Clock, add_months
from shared.events.pipeline import process
from shared.inbox.delivery import Delivery
from shared.runtime import open_runtime
from tests.benchmarks.events import PLAN_CREDITS, padded, signed
from tests.benchmarks.load import send
from tests.benchmarks.rig import MILLION
from tests.support.billing import HOUR, Stripe
from tests.support.world import only

AGE = 36

_STRIPE_ID = r"\y((evt|in|il|sub|si|cus)_[A-Za-z0-9]{14,})|(user:veteran)"
_UUID_GROUP = r"(-[0-9a-f]{4}-7[0-9a-f]{3}-)[0-9a-f]{4}"

# In each row's JSON, every id gets the copy's number.
_COPY = """
INSERT INTO {table} ({columns}) SELECT {columns} FROM (
    SELECT regexp_replace(regexp_replace(to_json(original)::text, $1, '\\&x@@', 'g'), $2, '\\1@@', 'g') AS pattern
    FROM {table} AS original OFFSET 0
) AS patterns, generate_series(1, $3) AS n,
    json_populate_record(NULL::{table}, replace(pattern, '@@', lpad(to_hex(n), 4, '0'))::json)
"""


class Veterans:
    TURN = 1000  # renewals. No subscription can be renewed twice

    def __init__(self, rig):
        self.rig, self.numbers, self.renewed = rig, itertools.count(1), 0

    async def seed(self, rounds):
        now = int(datetime.now(UTC).timestamp())
        clock = Clock(add_months(now, -AGE) - HOUR - now)
        stripe = Stripe("http://127.0.0.1", clock, seed=1)
        subscription = stripe.subscribe("price_basic_month", "user:veteran")
        with settings_from(self.rig.cluster.env) as read:
            settings = read.core()
        async with open_runtime(settings, clock) as runtime:
            for _ in range(AGE):
                paid = only(stripe.events, "invoice.paid")[-1]
                await process(runtime, [Delivery.of(paid["id"], paid["type"], encode(paid))])
                stripe.advance(stripe.period_left_s(subscription))
        self.body = padded(only(stripe.events, "invoice.paid")[-1])
        for table in ("accounts", "entries", "grants", "invoices"):
            named = """SELECT string_agg(column_name, ', ') FROM information_schema.columns
                       WHERE table_name = $1 AND is_generated = 'NEVER'"""
            copy = _COPY.format(table=table, columns=await self.rig.pool.fetchval(named, table))
            await self.rig.pool.execute(copy, _STRIPE_ID, _UUID_GROUP, self.TURN * (rounds + 2), timeout=600)
        await self.rig.pool.execute("VACUUM ANALYZE", timeout=600)
        self.port = self.rig.creditd("receiver", "worker")[0].port

    async def renew(self, _count):
        ids = re.compile(_STRIPE_ID.replace(r"\y", r"\b").encode())
        numbers = list(itertools.islice(self.numbers, self.TURN))
        acks = await send(self.port, [signed(ids.sub(rb"\g<0>x%04x" % number, self.body)) for number in numbers])
        self.renewed += self.TURN
        ended = await self.rig.reaches("SELECT count(*) FROM events WHERE status = 'applied'", AGE + self.renewed, 0.01)
        return {"rate": self.TURN / (ended - acks.started)}

    async def check(self):
        """Each has its new month, and the one before has expired."""
        query = """SELECT count(*) FROM accounts WHERE balance = $1
                   AND entry_counts = jsonb_build_object('subscription', $2 + 1, 'expiration', $2::int)"""
        assert await self.rig.pool.fetchval(query, PLAN_CREDITS * MILLION, AGE) == self.renewed
