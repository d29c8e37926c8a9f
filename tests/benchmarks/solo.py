"""Measurements of creditd by itself: latency when idle, draining a backlog, and what it costs to run."""

import asyncio
import signal
import statistics
import time
from functools import partial

import psutil
from websockets.asyncio.client import connect

from services.sandbox import encode
from shared.core.clock import Clock
from tests.benchmarks.events import PURCHASE_CREDITS, PURCHASES, Webhooks, signed
from tests.benchmarks.load import request, send
from tests.benchmarks.rig import ACCOUNTS, MILLION, TOTAL
from tests.support.billing import Stripe, bearer, token
from tests.support.world import only

DELAYED = Webhooks("checkout.session.async_payment_succeeded")
BACKLOG = 40_000


async def alone(open_rig, _rounds):
    """Each runs once, on a new database."""
    runs = {
        "idle": partial(idle, samples=100, quiet_s=10),
        "waiting": partial(waiting_clients, count=2000),
        "age": partial(ageing, ages=(17, 300, 1205)),
        **{f"drain_{workers}": partial(drain, count=BACKLOG, workers=workers) for workers in (1, 2, 4)},
    }
    for name, run in runs.items():
        async with open_rig() as rig:
            yield name, await run(rig)


def _megabytes(process):
    return psutil.Process(process.popen.pid).memory_info().rss / MILLION


async def _pending(rig, receiver, sessions, users=None):
    """Checkouts that are complete but not yet paid, which a client can wait on."""
    paid = map(PURCHASES.body, users or ["u0"] * len(sessions), sessions)
    unpaid = (body.replace(b'"paid"', b'"unpaid"').replace(b"evt_", b"evt_first") for body in paid)
    await send(receiver.port, map(signed, unpaid), 1)
    await rig.reaches("SELECT count(*) FROM payments", len(sessions))


def _long_poll(session, user="u0"):
    return request("GET", f"/api/payments/session/cs_test_{session}?wait=30", bearer(token(user)))


async def idle(rig, *, samples, quiet_s):
    receiver, worker, api = processes = rig.creditd("receiver", "worker", "api")
    sessions = [f"s{n}" for n in range(samples)]
    await _pending(rig, receiver, sessions)
    acks, answers = [], []
    for session in sessions:
        poll = asyncio.create_task(send(api.port, [_long_poll(session)], 1))
        await asyncio.sleep(0.05)
        ack = await send(receiver.port, [signed(DELAYED.body("u0", session))], 1)
        assert b'"completed"' in (await poll).last_body
        acks.append(ack.latencies[0] * 1000)
        answers.append((poll.result().ended - ack.started) * 1000)

    def cpu_s():
        return [sum(psutil.Process(process.popen.pid).cpu_times()[:2]) for process in processes]

    before = cpu_s()
    await asyncio.sleep(quiet_s)
    used = [100 * (after - start) / quiet_s for start, after in zip(before, cpu_s(), strict=True)]
    return {
        "ack_p50": statistics.median(acks),
        "poll_p50": statistics.median(answers),
        "poll_p99": statistics.quantiles(answers, n=100, method="inclusive")[98],
        **dict(zip(("cpu_receiver", "cpu_worker", "cpu_api"), used, strict=True)),
        "mb_worker": _megabytes(worker),
    }


async def waiting_clients(rig, *, count):
    """Half are long polls and half WebSockets, ten of each for a user. All must hear of their user's payment."""
    receiver, _, api = rig.creditd("receiver", "worker", "api")
    owners = [f"u{n // 10}" for n in range(count // 2)]
    users = sorted(set(owners))
    await _pending(rig, receiver, users, users)
    before = _megabytes(api)
    polls = asyncio.create_task(send(api.port, [_long_poll(user, user) for user in owners], len(owners)))
    url = f"ws://127.0.0.1:{api.port}/api/ws"
    sockets = [await connect(url, additional_headers=bearer(token(user)), proxy=None) for user in owners]
    await asyncio.sleep(1)
    during = _megabytes(api)
    await send(receiver.port, [signed(DELAYED.body(user, user)) for user in users], 1)
    assert b'"completed"' in (await polls).last_body
    for socket in sockets:
        while '"payment"' not in await socket.recv():
            pass
    await asyncio.gather(*(socket.close() for socket in sockets))
    return {"mb_before": before, "mb_during": during}


async def ageing(rig, *, ages):
    """Milliseconds from a renewal's webhook to its commit, after so many invoices of its subscription."""
    receiver, _ = rig.creditd("receiver", "worker")
    stripe, samples, times = Stripe("http://127.0.0.1", Clock(), seed=1), 9, []
    subscription = stripe.subscribe("price_saver_month")
    for _ in range(max(ages) + samples):
        stripe.advance(stripe.period_left_s(subscription))
    for count, event in enumerate(only(stripe.events, "invoice.paid"), start=1):
        ack = await send(receiver.port, [signed(encode(event))], 1)
        if any(age <= count <= age + samples for age in ages):
            times.append((count, await rig.reaches("SELECT count(*) FROM invoices", count, 0.001) - ack.started))
    await rig.reaches(TOTAL, 700 * count * MILLION)
    return {f"ms_{age}": 1000 * statistics.median(s for n, s in times if age < n <= age + samples) for age in ages}


async def drain(rig, *, count, workers):
    receiver, *crew = rig.creditd("receiver", *["worker"] * workers)
    for worker in crew:
        worker.popen.send_signal(signal.SIGSTOP)
    await send(receiver.port, PURCHASES.spread(count, ACCOUNTS))
    assert receiver.metric("creditd_backlog_events") == count, "a worker began early"
    queued_bytes = receiver.metric("creditd_backlog_bytes") / count
    started = time.perf_counter()
    for worker in crew:
        worker.popen.send_signal(signal.SIGCONT)
    finished = asyncio.create_task(rig.reaches(TOTAL, count * PURCHASE_CREDITS * MILLION, pause_s=0.1))
    sizes = []
    while not finished.done():
        await asyncio.wait([finished], timeout=0.5)
        sizes.append(max(map(_megabytes, crew)))
    return {
        "rate": count / (finished.result() - started),
        "mb_early": sizes[len(sizes) // 5],
        "mb_peak": max(sizes),
        "mb_receiver": _megabytes(receiver),
        "queued_bytes": queued_bytes,
    }
