"""Programs that use the names of earlier releases. `tests/releases/test_names.py` checks that none is missing."""

import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

import compat
from compat import table
from services.sandbox import encode
from shared.gateway.facts import PaidInvoice
from shared.postgres.database import Write, transaction
from tests.support.world import only

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def run(program):
    """In a new process, as a module warns only when it is first imported."""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.parametrize(
    ("program", "warning"),
    [
        ("import shared.errors", "shared.errors is kept for older programs: it is now shared.core.errors"),
        ("from shared.events import inbox", "it is now shared.inbox.store"),
        ("from shared.ledger.commands import Give", "it is now shared.ledger.commands:GrantCredits"),
        ("from shared.ledger.reads import find_hold", "creditd no longer uses it"),
        (
            "from shared.runtime import Runtime; Runtime.desk",
            "Runtime.desk is kept for older programs: it is now ledger",
        ),
        ("from shared.runtime import Runtime; Runtime(*range(7), desk=7)", "it is now ledger"),
    ],
)
def test_an_old_name_warns_at_the_line_that_uses_it(program, warning):
    [line] = [line for line in run(program).splitlines() if "DeprecationWarning" in line][:1]
    assert line.startswith("<string>:1: DeprecationWarning")
    assert warning in line


def test_each_old_module_has_its_file_and_is_todays_module():
    folder = Path(compat.__file__).with_name("modules")
    assert {f"{path.parent.name}.{path.stem}" for path in folder.glob("*/*.py")} == table.MODULES.keys()
    assert [old for old, new in table.MODULES.items() if import_module(old) is not import_module(new)] == []


def test_each_old_name_is_todays_object():
    for module, names in table.NAMES.items():
        assert [old for old, new in names.items() if getattr(import_module(module), old) is not resolve_name(new)] == []


def test_a_name_that_never_existed_is_still_an_error():
    with pytest.raises(AttributeError, match="has no attribute 'Gift'"):
        resolve_name("shared.ledger.commands:Gift")


async def test_a_spend_by_the_names_of_0_2(world):
    from shared.database import write_if
    from shared.idempotency import Attempt
    from shared.ledger.turn import Turn
    from shared.ledger.unlocked import Overtaken, UnlockedBooks

    from shared.ledger.commands import Reserve, Spend
    from shared.ledger.model import Cause
    from shared.ledger.reads import find_entry, find_hold

    await world.give(10)
    hold = await world.runtime.desk.run(Reserve("user:u1", Attempt.of("user:u1", "hold", "k", 1), 10**6, 60))
    assert await world.runtime.desk.holder_of(hold.id) == (await find_hold(world.pool, hold.id)).account == "user:u1"
    turn = Turn([Spend("user:u1", Attempt.of("user:u1", "spend", "k", 3), 3 * 10**6, Cause("Work"))])
    async with world.pool.acquire() as connection:
        read = connection, turn.accounts, turn.attempts, turn.holds, world.clock
        books, stale = await UnlockedBooks.read(*read), await UnlockedBooks.read(*read)
        [entry], _ = await turn.take(connection, books)
        with pytest.raises(Overtaken):
            await turn.take(connection, stale)
        rename = Write("UPDATE api_keys SET name = $1::json ->> 0", ["renamed"])
        for holds in (False, True):
            assert await write_if(connection, Write("SELECT ($1::json ->> 0)::boolean", [holds]), rename) is holds
            assert await connection.fetchval("SELECT bool_and(name = 'renamed') IS TRUE FROM api_keys") is holds
    assert (await find_entry(world.pool, "user:u1", entry.id)).amount == -3 * 10**6
    assert (await world.runtime.desk.visit("user:u1")).available == 6 * 10**6


def notices_of(world):
    from shared.gateway.decode import NotOurs

    for event in world.take_events():
        with suppress(NotOurs):
            yield world.runtime.gateway.decoder.event(event["type"], encode(event))


async def test_settling_in_two_halves_by_the_names_of_0_2(world):
    from shared.events.settle import hear, post

    refund = world.stripe.refund(world.stripe.buy(100, 10_000), 2500)
    subscription = world.stripe.subscribe("price_basic_month")
    async with transaction(world.pool) as connection:
        outcomes, news = await hear(world.runtime, connection, notices=list(notices_of(world)))
        assert (list(news.reversals), list(news.subscriptions)) == ([refund], [subscription])
        assert (news.plans, news.since) == ({("user:u1", subscription)}, {subscription: 0})
        await post(world.runtime, connection, outcomes, news=news)
    assert await world.balance() == "1075"


async def test_knowledge_takes_the_arguments_of_both_releases(world):
    from shared.events.knowledge import Knowledge, News

    from shared.events.plans import Plans

    subscription, catalog, now = world.stripe.subscribe("price_basic_month"), world.runtime.catalog, world.clock.now()
    notices = list(notices_of(world))
    [invoice] = (fact.id for notice in notices for fact in notice.facts if isinstance(fact, PaidInvoice))
    first = Knowledge(catalog, now, {}, {}, {invoice: ("user:u1", subscription)}, {}, {}, {}, News())
    assert "the invoice was recorded already" in {outcome.reason for outcome in first.hear(notices)}
    assert (first.catalog, first.invoices, list(first.subscriptions)) == (
        catalog,
        {invoice: ("user:u1", subscription)},
        [subscription],
    )

    plans = Plans(catalog, {}, {}, {}, {}, {}, news=(news := News()))
    second = Knowledge(now, {}, set(), {}, plans=plans, reversals={}, news=news)
    second.hear(notices=notices)
    assert (list(second.news.invoices), second.news.plans) == ([invoice], first.news.plans)


async def test_the_first_sandboxes_handlers(world):
    from services.sandbox.api import Api

    world.stripe.subscribe("price_basic_month")
    [invoice] = (event["data"]["object"]["id"] for event in only(world.take_events(), "invoice.paid"))
    api = Api(world.stripe)
    assert api.fetch_price({}, "price_basic_month")["id"] == "price_basic_month"
    assert [len(page["data"]) for page in (api.list_lines({}, invoice), api.list_invoice_payments({}, ""))] == [1, 1]
    assert api.list_configurations({}, "")["object"] == api.list_webhook_endpoints({}, "")["object"] == "list"
