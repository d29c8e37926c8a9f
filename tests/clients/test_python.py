"""Both Python clients against a real server, behind a proxy that drops most connections."""

import asyncio
import json
import pickle
from contextlib import asynccontextmanager, nullcontext
from datetime import timedelta
from decimal import Decimal

import httpx2
import msgspec
import pytest

import creditd_client as client
from creditd_client import AsyncCreditd, Creditd, call, verify_notification
from creditd_client.models import Unfinished
from shared.flows.notifications import warn_of_expiries
from tests.support.backend import NOWHERE, SECRET, open_backend
from tests.support.billing import DAY
from tests.support.top_ups import RULE, Topper
from tests.support.world import eventually

USER = {"user_id": "u1"}
VIDEO = USER | {"meter": "video", "units": {"seconds": 50}}  # 5 credits
QUICKLY = {"trust_env": False, "verify": False}


class InThread:
    """The sync client, used as the async one is."""

    def __init__(self, *args, **options):
        self._client = Creditd(*args, **options)

    def __getattr__(self, name):
        method = getattr(self._client, name.replace("aclose", "close"))
        return lambda *args, **options: asyncio.to_thread(method, *args, **options)

    @asynccontextmanager
    async def hold(self, **terms):
        block = self._client.hold(**terms)
        work = await asyncio.to_thread(block.__enter__)
        try:
            yield work
        except Exception as error:
            if not await asyncio.to_thread(block.__exit__, type(error), error, error.__traceback__):
                raise
        else:
            await asyncio.to_thread(block.__exit__, None, None, None)


@pytest.fixture(params=[InThread, AsyncCreditd], ids=["sync", "async"])
async def connect(request, world, proxy, monkeypatch):
    monkeypatch.setattr(call, "_FIRST_PAUSE_S", 0.001)
    await world.give(100)
    opened = []

    def connect(key=world.service_key, **options):
        opened.append(request.param(proxy.url, key, **QUICKLY, **options))
        return opened[-1]

    yield connect
    for each in opened:
        await each.aclose()


@pytest.mark.catalog("[top_up]\n[bonuses.signup]\ncredits = 50")
async def test_every_call_counts_once_and_keeps_credits_exact(world, connect, proxy):
    creditd = connect()
    spent = await creditd.spend(**USER, amount=Decimal("0.1"))
    await creditd.spend(**USER, amount="0.2", key="naïve ✓")
    items = [USER | {"amount": "0.2", "idempotency_key": "naïve ✓"}, USER | {"amount": 1000, "idempotency_key": "much"}]
    repeat, refused = (await creditd.spend_batch(iter(items))).results
    assert repeat.entry.balance_after == refused.error.available == Decimal("99.7")
    assert (await creditd.undo(spent.id, **USER)).amount == Decimal("0.1")
    assert (await creditd.check(**VIDEO)).amount == 5
    hold = await creditd.extend((await creditd.reserve(**VIDEO)).id, expires_in=60)
    assert (await creditd.capture(hold.id, units={"seconds": Decimal("1E+1")})).units == {"seconds": 10}
    assert (await creditd.usage(**USER, last=world.clock.now().date())).total == Decimal("1.2")
    assert (await creditd.history(**USER, kind="consumption")).total == 4
    assert (await creditd.claim_bonus("signup", org_id="a&b/c")).amount == (
        await creditd.balance(org_id="a&b/c")
    ).credit_balance

    checkout = await creditd.buy_pack("micro", **USER, quantity=2)
    world.stripe.pay(checkout.session_id)
    assert (await creditd.verify_session(checkout.session_id)).credits == 200
    assert (await creditd.payment(checkout.session_id, **USER, wait=1)).amount == 3000
    await creditd.buy_credits(5, **USER)
    world.stripe.pay((await creditd.subscribe("basic", **USER, billing_cycle="yearly")).session_id)
    await world.deliver()
    assert (await creditd.subscription(**USER)).plan_details.price == Decimal("120.00")
    assert "/portal/" in (await creditd.portal(**USER)).url
    await creditd.set_top_up("micro", **USER, below="2.5", max_per_month=3)
    assert ((await creditd.top_up(**USER)).below, await creditd.end_top_up(**USER)) == (Decimal("2.5"), None)
    assert (await world.balance(), await world.pool.fetchval("SELECT count(*) FROM payments")) == ("1298.8", 3)
    assert proxy.dropped > 60


@pytest.mark.catalog("[top_up]")
async def test_a_rule_shows_its_problem_and_its_end_names_what_stripe_has_yet_to_do(world, connect):
    creditd, ann = connect(), Topper(world)
    await ann.save_card((await creditd.set_top_up(**USER, **RULE, when_short=True)).url)
    ann.set_card("insufficient_funds")
    await ann.spend(60)
    await ann.work()
    rule = await creditd.top_up(**USER)
    assert (rule.when_short, rule.pending, rule.problem.reason) == (True, [], "insufficient_funds")
    assert rule.problem.next_try_at == world.clock.now() + timedelta(hours=1)

    world.stripe.fail_next(999, 400)
    assert await creditd.stop_top_up(**USER) == Unfinished(["consent", "top_up"])
    assert await creditd.end_top_up(**USER) is None
    world.stripe.failures.clear()
    assert await creditd.stop_top_up(**USER) is None


def test_a_rule_is_set_on_a_server_that_knows_nothing_of_when_short():
    sent = []

    def older_server(request):
        sent.append(json.loads(request.content))
        return httpx2.Response(200, json=RULE | {"used_this_month": 0, "status": "active", "reason": None, "url": None})

    with Creditd("http://127.0.0.1", "key", transport=httpx2.MockTransport(older_server)) as creditd:
        rule = creditd.set_top_up(**USER, **RULE, when_short=False)
    assert (sent, rule.when_short, rule.problem, rule.pending) == ([RULE], False, None, [])


async def test_errors_are_typed(world, connect):
    creditd = connect()
    with pytest.raises(client.InsufficientCredits) as short:
        await creditd.spend(**USER, amount="100.5")
    error = pickle.loads(pickle.dumps(short.value))  # as a job queue would
    assert (error.status, error.available, error.required) == (402, 100, Decimal("100.5"))
    for kind, attempt in [
        (client.InvalidRequest, lambda: creditd.spend(**USER, amount=1, key="")),
        (client.InvalidRequest, lambda: creditd.release("..")),
        (client.NotFound, lambda: creditd.top_up(**USER)),
        (client.NotAllowed, lambda: connect("cdk_wrong").balance(**USER)),
        (TypeError, lambda: creditd.spend(**USER, amount=0.1)),
        (TypeError, lambda: creditd.spend_batch([VIDEO | {"units": {"seconds": 0.1}, "idempotency_key": "k"}])),
        (ValueError, lambda: creditd.balance(user_id="", org_id=7)),
        (ValueError, lambda: creditd.spend(**USER, amount=1, key="a\nb")),
    ]:
        with pytest.raises(kind):
            await attempt()
    assert await world.balance() == "100"


async def test_a_call_that_is_given_up_can_be_repeated_under_its_key(world, connect):
    with pytest.raises(client.Unavailable) as lost:
        await connect(retries=1).spend(**USER, amount=1)
    assert (lost.value.code, await world.balance(), world.service_key in repr(lost.value)) == ("no_answer", "99", False)
    assert (await connect().spend(**USER, amount=1, key=lost.value.key)).balance_after == 99


@pytest.mark.parametrize(
    ("block", "error", "balance"),
    [
        (lambda work: None, None, "95"),
        (lambda work: work.charge(units={"seconds": 75}), None, "92.5"),
        (lambda work: work.cancel(), None, "100"),
        (lambda work: 1 / 0, ZeroDivisionError, "100"),
        (lambda work: [work.charge("0.5"), 1 / 0], ZeroDivisionError, "99.5"),
        (lambda work: [work.charge(2), work.charge(Decimal(10) / 3)], ValueError, "98"),
        (lambda work: work.charge(None), ValueError, "100"),
        (lambda work: work.charge(units={"frames": 1}), client.InvalidRequest, "100"),
    ],
)
async def test_a_block_always_ends_its_hold(world, connect, block, error, balance):
    creditd = connect()
    with pytest.raises(error) if error else nullcontext():
        async with creditd.hold(**VIDEO, key="job") as work:
            block(work)
    assert (await world.balance(), (await creditd.balance(**USER)).credit_held) == (balance, 0)
    assert (work.entry is None) == (balance == "100")
    with pytest.raises(client.Conflict, match="New work needs a new key"):
        async with creditd.hold(**VIDEO, key="job"):
            pass


async def test_a_block_whose_capture_is_in_doubt_cannot_be_paid_twice(world, connect, proxy):
    creditd = connect()
    with pytest.raises(client.Unavailable) as lost:
        async with creditd.hold(**VIDEO) as work:
            proxy.is_broken = True
    proxy.is_broken = False
    assert (lost.value.hold_id, await world.balance()) == (work.hold.id, "95")
    with pytest.raises(client.Conflict, match="hold_captured"):
        async with creditd.hold(**VIDEO, key=lost.value.key):
            pass


@pytest.mark.parametrize(
    ("then", "kind"), [(429, client.Unavailable), (401, client.Unavailable), (402, client.InsufficientCredits)]
)
def test_a_refusal_that_says_nothing_of_an_earlier_try_leaves_it_in_doubt(monkeypatch, then, kind):
    monkeypatch.setattr("time.sleep", lambda _: None)
    answers = iter([httpx2.Response(504), httpx2.Response(then, headers={"Retry-After": "60"})])
    with (
        Creditd("http://127.0.0.1", "key", transport=httpx2.MockTransport(lambda _: next(answers))) as creditd,
        pytest.raises(kind),
    ):
        creditd.spend(**USER, amount=1)


async def test_work_that_outlasts_its_hold_is_still_paid_for(world, connect):
    async with connect().hold(**VIDEO, expires_in=60):
        world.clock.advance(61)
    assert await world.balance() == "95"


@pytest.mark.parametrize(("dropped", "status"), [(1, "released"), (3, "released"), (4, "captured")])
async def test_a_cancelled_task_ends_its_hold(world, proxy, monkeypatch, dropped, status):
    """While it reserves, while it works, and while it captures."""
    monkeypatch.setattr(call, "_FIRST_PAUSE_S", 0.1)
    await world.give(100)
    started = asyncio.Event()

    async def job():
        async with creditd.hold(**VIDEO):
            started.set()
            await asyncio.sleep(60 if dropped == 3 else 0)

    async with AsyncCreditd(proxy.url, world.service_key, **QUICKLY) as creditd:
        task = asyncio.create_task(job())
        await eventually(lambda: started.is_set() if dropped == 3 else proxy.dropped >= dropped)
        while not task.done():  # again and again, as anyio does
            task.cancel()
            await asyncio.sleep(0)
    assert [row[0] for row in await world.pool.fetch("SELECT status FROM holds")] == [status]


@pytest.mark.parametrize(("status", "wait", "pauses"), [(503, "5", [5, 5]), (429, "60", []), (409, "1", [])])
def test_retry_after_is_heeded_up_to_ten_seconds(monkeypatch, status, wait, pauses):
    monkeypatch.setattr("time.sleep", (slept := []).append)
    transport = httpx2.MockTransport(lambda _: httpx2.Response(status, headers={"Retry-After": wait}))
    with (
        Creditd("http://127.0.0.1", "key", retries=2, transport=transport) as creditd,
        pytest.raises(client.CreditdError) as error,
    ):
        creditd.balance(**USER)
    assert (slept, error.value.retry_after_s) == (pauses, int(wait))


@pytest.mark.settings(**NOWHERE)
@pytest.mark.catalog("", "low_balance = 50")
async def test_notifications_are_verified_and_no_field_of_them_is_lost(world):
    await world.give(60, 4 * DAY)
    await world.spend(20)
    await world.advance(2 * DAY)
    await warn_of_expiries(world.runtime)
    world.stripe.refund(world.stripe.buy())
    await world.subscribed()
    count = await world.pool.fetchval("SELECT count(*) FROM notifications")
    async with open_backend() as backend, backend.sender(world.pool):
        await eventually(lambda: len(backend.taken) == count)
    for headers, body in backend.requests:
        heard = verify_notification(
            body, {name.title(): text for name, text in headers.items()}, f"whsec_b2xk, {SECRET}"
        )
        sent = {name for name, value in backend.taken[heard.id]["data"].items() if value is not None}
        assert sent == {name for name, value in msgspec.structs.asdict(heard.data).items() if value is not None}
    assert len({each["type"] for each in backend.taken.values()}) == 7
    for wrong in ((body + b" ", headers, SECRET), (body, {}, SECRET), (body, headers, "whsec_b2xk")):
        with pytest.raises(client.InvalidNotification):
            verify_notification(*wrong)
