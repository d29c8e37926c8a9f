"""Reads against a bare route with one query, and requests on a long history against the same on a short one."""

import itertools
import time
from collections import Counter
from datetime import UTC, datetime
from functools import partial

from shared.admin import sessions
from shared.reports.report import money_report
from tests.benchmarks.duel import duel
from tests.benchmarks.events import PURCHASES, signed
from tests.benchmarks.load import CONNECTIONS, request, send
from tests.benchmarks.rig import ACCOUNTS, MILLION
from tests.benchmarks.spending import PATH, Spender
from tests.support.billing import bearer, token

LONG, SHORT = 1_000_000, 10_000  # entries

# Spends of one credit each, spread over 30 days and 20 features, from the one grant of the account.
_SPENT = """
WITH numbered AS (
    SELECT n, (lpad(to_hex(n + 1), 12, '0') || '7000' || '8' || repeat('0', 15))::uuid AS id
    FROM generate_series(1, $1::int) AS n
), posted AS (
    INSERT INTO entries (account, id, type, amount, balance_after, deficit_after, description, feature, created_at)
    SELECT 'user:u0', id, 'consumption', -$2::bigint, ($1 - n) * $2, 0, 'Seeded', 'feature-' || n / 30 % 20,
        now() - n % 30 * interval '1 day'
    FROM numbered ORDER BY n
), drawn AS (UPDATE grants SET remaining = 0)
UPDATE accounts SET balance = 0, entry_counts = entry_counts || jsonb_build_object('consumption', $1),
    last_entry = (SELECT id FROM numbered WHERE n = $1)
"""

# Each grant becomes a purchase of the last 1,000 days, and one in 50 is refunded in part.
_BOUGHT = """
WITH bought AS (UPDATE grants SET source = 'cs_' || id RETURNING *),
numbered AS (SELECT *, row_number() OVER () AS n FROM bought),
paid AS (
    INSERT INTO payments (
        session_id, account, mode, status, credits, total_cents, currency, created_at, completed_at, reversed, items
    ) SELECT source, account, 'payment', 'completed', amount, 1500, 'usd', now(), now() - n % 1000 * interval '1 day',
        0, '[]' FROM numbered
), linked AS (INSERT INTO payment_intents (id, paid_for) SELECT 'pi_' || n, source FROM numbered)
INSERT INTO reversals (id, kind, payment_intent, amount_cents, status, created, as_of)
SELECT 're_' || n, 'refund', 'pi_' || n, 100, 'succeeded', 0, 0 FROM numbered WHERE n % 50 = 0
"""


def _reader(server, requests, expected, connections=CONNECTIONS):
    async def read(count):
        result = await send(server.port, itertools.islice(itertools.cycle(requests), count), connections)
        assert expected in result.last_body
        return result.figures()

    return read


def _as(user, path):
    return request("GET", path, bearer(token(user, 3600)))


async def reads(open_rig, rounds):
    async with open_rig() as rig, open_rig(ours=False) as rival:
        users, (api, key) = [f"u{n}" for n in range(ACCOUNTS)], await rig.funded()
        receiver, worker = rig.creditd("receiver", "worker")
        await send(receiver.port, (signed(PURCHASES.body(user, user)) for user in users))
        await rig.reaches("SELECT count(*) FROM payments", ACCOUNTS)
        receiver.end(), worker.end()
        await rig.pool.execute("ANALYZE")
        bare = _reader(
            (await rival.funded(ours=False))[0],
            [request("GET", f"/accounts/user:{u}") for u in users],
            b"1000000000000",
        )
        for name, (requests, expected) in {
            "balance_jwt": ([_as(user, f"{PATH}/balance") for user in users], b'"1000100"'),
            "balance_key": ([request("GET", f"{PATH}/balance?user_id={u}", bearer(key)) for u in users], b'"1000100"'),
            "session": ([_as(user, f"/api/payments/session/cs_test_{user}") for user in users], b"completed"),
        }.items():
            yield name, (await duel(_reader(api, requests, expected), bare, rounds, turn_s=0.4)).figures()


async def scale(open_rig, rounds):
    async with open_rig() as long, open_rig() as short:
        sides = []
        for rig, total in ((long, LONG), (short, SHORT)):
            await rig.seed({"user:u0": total // 10} | {f"user:u{n + 1}": 100 for n in range(total * 9 // 1000)}, 10)
            sides.append(Spender(rig.creditd("api")[0], await rig.key("service"), Counter()))
        for name, contenders in {
            "scale_balance": [_reader(side, [_as("u0", f"{PATH}/balance")], b"credit_balance", 1) for side in sides],
            "scale_spend": [partial(side.singly, accounts=1, connections=1) for side in sides],
            "scale_history": [_reader(side, [_as("u0", f"{PATH}/history")], b"transactions", 1) for side in sides],
        }.items():
            yield name, (await duel(*contenders, rounds, turn_s=0.2)).figures("p50")
        for rig, total, side in zip((long, short), (LONG, SHORT), sides, strict=True):
            assert (await rig.balances())["user:u0"] == total - side.spent.total()
        yield "console", {"ms": await _slowest_page(long, sides[0].port)}
        yield "money", {"s": await _report_s(long)}


async def _report_s(rig):
    await rig.pool.execute(_BOUGHT, timeout=600)
    await rig.pool.execute("VACUUM ANALYZE", timeout=600)
    started, now = time.perf_counter(), datetime.now(UTC)
    await rig.pool.execute("INSERT INTO closings VALUES ('usd', $1::date - 1, 0, 0, 0)", now.date())
    report = await money_report(rig.pool, "usd", now, None, None, within_s=60)
    took_s = time.perf_counter() - started
    assert report.total.liability > 1400 * LONG
    await rig.pool.execute("TRUNCATE payments, reversals")  # which have no entries, as the audit would find
    return took_s


async def _slowest_page(rig, port):
    cookie = {"Cookie": f"{sessions.COOKIE}={await sessions.sign_in(rig.pool, await rig.key('admin'))}"}
    pages = ("", "/accounts?sort=balance", "/accounts?q=u1", "/account?id=user:u0", "/events")
    return max(
        [(await send(port, [request("GET", f"/console{page}", cookie)] * 20, 1)).percentile_ms(50) for page in pages]
    )


async def usage(open_rig, rounds):
    """A month's report by feature."""
    async with open_rig() as long, open_rig() as short:
        contenders = []
        for rig, total in ((long, LONG), (short, SHORT)):
            await rig.seed({"user:u0": 1}, total)
            await rig.pool.execute(_SPENT, total, MILLION, timeout=600)
            await rig.pool.execute("VACUUM ANALYZE", timeout=600)
            report = _as("u0", f"{PATH}/usage?group_by=feature")
            contenders.append(_reader(rig.creditd("api")[0], [report], b'"total":"%d"' % total, 1))
        yield "scale_usage", (await duel(*contenders, rounds, turn_s=0.2)).figures("p50")
