"""The manual's examples run, and its lists are whole."""

import asyncio
import json
import re
import shutil
import subprocess
import sys
from datetime import date
from pathlib import Path

import httpx2
import pytest

from services.api.error_codes import MEANINGS
from services.cli.main import main
from services.process.lifecycle import listen, serving
from shared.catalog.loading import load_catalog
from shared.core import metrics
from shared.flows.reports import close_day
from shared.gateway.event_types import EVENT_TYPES
from tests.support.backend import NOWHERE, SECRET, Backend
from tests.support.billing import DAY, bearer
from tests.support.cluster import clean_environment, creditd
from tests.support.dev import dev_server
from tests.support.stores import wait_until
from tests.support.typescript import FOLDER, needs_typescript
from tests.support.world import eventually

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("clients/*/*.md")])


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def examples(name, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page(name), re.MULTILINE | re.DOTALL))


@pytest.fixture(scope="module")
def dev(tmp_path_factory):
    with dev_server(tmp_path_factory.mktemp("dev")) as server:
        yield server


def run(dev, *command):
    env = clean_environment(dev.variables | {"CREDITD": dev.url})
    result = subprocess.run(command, env=env, capture_output=True, text=True, timeout=60, check=False)
    assert result.returncode == 0, result.stderr
    return result.stdout


def balance(dev):
    return httpx2.get(
        f"{dev.url}/api/account/balances", headers=bearer(dev.variables["TOKEN"]), trust_env=False
    ).json()["balance"]


def python(dev, name):
    return run(dev, sys.executable, "-c", examples(name, "python")).splitlines()


def test_the_examples_of_buying(dev):
    before = balance(dev)
    bought, _, is_subscribed, _ = python(dev, "integration")
    assert (bought, is_subscribed) == (f"completed {before + 100}", "False")
    assert '"org_id":"acme"' in run(dev, "bash", "-ec", examples("integration", "sh"))


def test_the_examples_of_moving_in_and_of_closing(dev):
    assert '"balance_after":"1250.5"' in run(dev, "bash", "-ec", examples("moving-in", "sh"))
    assert '"closed_at":"2' in run(dev, "bash", "-ec", examples("closing", "sh"))


def test_the_bonus_example(dev):
    assert python(dev, "free-credits") == python(dev, "free-credits") == ["50"]


def test_the_usage_examples(dev):
    before = balance(dev)
    assert python(dev, "usage") == ["-12", "[200, 402]", "assistant 14", "export 2"]
    assert '"amount":"-2.5"' in run(dev, "bash", "-ec", examples("usage", "sh"))  # a repeat
    assert balance(dev) == before - 16


async def test_the_report_example(world):
    world.clock.advance((date(2027, 3, 1) - world.clock.now().date()).days * DAY)
    await close_day(world.runtime)
    payment = world.stripe.pay(await world.checkout())
    await world.deliver()
    await world.advance(DAY)
    await world.spend(40)
    await world.advance(DAY)
    world.stripe.refund(payment, 300)
    await world.advance(DAY)
    while await close_day(world.runtime):
        pass
    command, _, printed = examples("reports", "text").partition("\n")
    assert (await asyncio.to_thread(creditd, *command.split()[2:], env=world.environment)).stdout == printed


@pytest.mark.skipif(not shutil.which("node"), reason="Node is not installed")
def test_the_javascript_examples(dev):
    before = balance(dev)
    use = """
const { CREDITD, TOKEN } = process.env, seen = [];
let next;
const shown = () => new Promise((resolve) => (next = resolve));
let showing = shown();
watchBalance(CREDITD, TOKEN, (credits) => next(seen.push(Number(credits))));
await showing;
showing = shown();
const order = { method: "POST", headers: { Authorization: `Bearer ${TOKEN}` }, body: '{"packId": "micro"}' };
const { url, sessionId } = await (await fetch(`${CREDITD}/api/payments/checkout`, order)).json();
await fetch(url, { method: "POST", redirect: "manual" });
const [paid] = await Promise.all([confirmPayment(CREDITD, TOKEN, sessionId), showing]);
console.log(JSON.stringify([paid, ...seen]));
process.exit();
"""
    output = run(
        dev, "node", "--experimental-websocket", "--input-type=module", "-e", examples("integration", "js") + use
    )
    assert json.loads(output) == [True, before, before + 100]


def test_the_python_clients_example(dev):
    assert python(dev, "clients") == ["Decimal('-0.2')"]


@needs_typescript
def test_the_typescript_clients_example(dev, tmp_path):
    (tmp_path / "node_modules").mkdir()
    for name, target in (("creditd-client", FOLDER), ("@types", FOLDER / "node_modules/@types")):
        (tmp_path / "node_modules" / name).symlink_to(target)
    (tmp_path / "app.mts").write_text(examples("clients", "ts"))
    compiler = [FOLDER / "node_modules/.bin/tsc", "--strict", "--skipLibCheck", "--module", "nodenext", "app.mts"]
    subprocess.run(compiler, cwd=tmp_path, check=True)
    assert run(dev, "node", tmp_path / "app.mjs") == "You need 1000000 credits.\n"


def test_the_refunded_downgrade(dev):
    assert run(dev, "bash", "-ec", examples("money-rules", "sh")) == "2000\n"
    headers, events = bearer(dev.variables["ADMIN_KEY"]), f"{dev.url}/api/v1/admin/events?status=applied"
    wait_until(lambda: "the refund is succeeded" in httpx2.get(events, headers=headers, trust_env=False).text)
    balances = httpx2.get(f"{dev.url}/api/v1/credits/balance?user_id=downgrader", headers=headers, trust_env=False)
    assert balances.json()["credit_balance"] == "2000"


def test_the_top_up_example(dev):
    assert python(dev, "top-up") == ["needs_card"]
    url, headers = f"{dev.url}/api/account/balances?user_id=topper", bearer(dev.variables["SERVICE_KEY"])
    wait_until(lambda: httpx2.get(url, headers=headers, trust_env=False).json() == {"balance": 100})


@pytest.mark.settings(**NOWHERE)
@pytest.mark.catalog("", "low_balance = 50")
async def test_the_endpoint_example(world, monkeypatch, capsys):
    monkeypatch.setenv("CREDITD_NOTIFY_SECRET", SECRET)
    exec(examples("notifications", "python"), example := {})
    await world.give(60)
    await world.spend(20)
    with listen("127.0.0.1", 0) as sock:
        backend = Backend(f"http://127.0.0.1:{sock.getsockname()[1]}/hooks/creditd")
        async with serving(example["app"], sock), backend.sender(world.pool):
            await eventually(lambda: world.pool.fetchval("SELECT bool_and(status = 'delivered') FROM notifications"))
    assert capsys.readouterr().out == "user:u1 is down to 40\n"


def test_the_catalog_example_loads(tmp_path):
    (tmp_path / "catalog.toml").write_text(
        "".join(examples(name, "toml") for name in ("catalog", "usage", "free-credits", "going-live", "top-up"))
    )
    assert len(load_catalog(tmp_path / "catalog.toml").by_stripe_price) == 3


def test_every_setting_command_metric_and_event_type_is_listed():
    setting = r"\b(?:CREDITD|STRIPE|DATABASE|REDIS)_[A-Z_]+"
    assert set(re.findall(setting, (ROOT / "shared/config/settings.py").read_text())) == set(
        re.findall(setting, page("configuration"))
    )
    assert [name for name in main.commands if f"`creditd {name}`" not in page("commands")] == []
    assert set(re.findall(r'"(creditd_\w+)"', Path(metrics.__file__).read_text())) == set(
        re.findall(r"creditd_\w+", page("operations"))
    )
    rows = re.findall(r"^\| (?:`(\S+\.)`|Others) \| (.*) \|", page("going-live"), re.MULTILINE)
    assert {prefix + name for prefix, names in rows for name in re.findall("`(.+?)`", names)} == set(EVENT_TYPES)


def test_every_error_code_is_listed_and_every_page_is_in_the_readme():
    rows = re.findall(r"^\| (\d+) \| `(\w+)` \| (.*) \|$", page("errors"), re.MULTILINE)
    assert rows == [(str(status), *each) for status, codes in MEANINGS.items() for each in codes.items()]
    assert [
        path for path in ROOT.glob("docs/*.md") if f"(docs/{path.name})" not in (ROOT / "README.md").read_text()
    ] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_and_paths_lead_somewhere(path):
    text = path.read_text()
    targets = [path.parent / link for link in re.findall(r"\]\((?!https:)([^)#]+)", text)]
    targets += [ROOT / name for name in re.findall(r"`((?:shared|services|workers|tests)/[\w/.]+)`", text)]
    assert [target for target in targets if not target.exists()] == []
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#(.+?)\)", text):
        headings = re.findall("^#+ (.*)", (path.parent / name if name else path).read_text(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], name
