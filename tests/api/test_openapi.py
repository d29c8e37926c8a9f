import asyncio
import re
import subprocess
import sys
from pathlib import Path

import pytest

from services.api.app import OPERATIONS
from services.api.error_codes import MEANINGS
from services.api.openapi import describe, errors_of
from shared.core.errors import Problem
from tests.support.cluster import clean_environment
from tests.support.release import RELEASES

ROOT = Path(__file__).parents[2]
CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.settings(CREDITD_RATE_LIMIT_PER_MINUTE="999999")
async def test_schemathesis_finds_no_fault(world, tmp_path):
    world.stripe.subscribe("price_pro_year", account="org:0")
    world.stripe.refund(world.stripe.buy(account="org:0"), 1234)
    await world.deliver()
    (tmp_path / "schemathesis.toml").write_text("[parameters]\nwait = 0\n")  # a long poll would outlast its patience
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{world.url}/openapi.json", "--seed=1"]
    command += [f"--checks={CHECKS}", "--max-examples=20", "--phases=examples,fuzzing", "--no-color"]
    # It would revoke its own key.
    command += [f"--header=Authorization: Bearer {world.admin_key}", "--exclude-operation-id=revoke_key"]
    options = {"capture_output": True, "text": True, "cwd": tmp_path, "env": clean_environment({}), "timeout": 600}
    result = await asyncio.to_thread(subprocess.run, command, **options)
    assert result.returncode == 0, result.stdout.partition("= WARNINGS =")[0][-8000:]


async def test_the_reference_page_shows_every_route_and_links_only_to_itself(world):
    document, page = (await world.http.get("/openapi.json")).json(), (await world.http.get("/docs")).text
    assert document["openapi"] == "3.1.0"
    assert [path for path in document["paths"] if f"<code>{path}</code>" not in page] == []
    assert "://" not in page
    assert set(re.findall('href="#(.+?)"', page)) <= set(re.findall(' id="(.+?)"', page))
    assert "&lt;code" not in page


DOCUMENT = describe(OPERATIONS, "session")


def test_no_field_has_a_default_that_a_generator_would_take_for_required():
    schemas = DOCUMENT["components"]["schemas"]
    assert [name for name, each in schemas.items() for field in each["properties"].values() if "default" in field] == []
    assert (schemas["Spend"]["required"], "owed" in schemas["Entry"]["required"]) == ([], True)
    assert "Default: `900`" in schemas["Reserve"]["properties"]["expires_in"]["description"]


async def test_operations_keep_their_released_ids_and_the_rest_have_real_names(world, tmp_path):
    def ids(document):
        return {
            (path, verb): each["operationId"]
            for path, verbs in document["paths"].items()
            for verb, each in verbs.items()
        }

    with RELEASES[0].cluster(
        world.environment | {"CREDITD_CATALOG": str(RELEASES[0].catalog_path)}, tmp_path
    ) as cluster:
        api = await asyncio.to_thread(cluster.start("api").ready)
        released = (await world.http.get(f"{api.url}/openapi.json")).json()
    now = ids(DOCUMENT)
    assert sorted(name for route, name in ids(released).items() if now[route] != name) == [
        "available_2",
        "buy_packs_2",
        "current_subscription_2",
        "verify_session_2",
    ]
    assert (len(set(now.values())), [name for name in now.values() if name[-1].isdigit()]) == (len(now), [])
    assert released["components"]["schemas"].keys() <= DOCUMENT["components"]["schemas"].keys()


def test_every_code_in_the_source_is_listed_with_its_status():
    kinds = {kind.__name__: kind.status for kind in (Problem, *Problem.__subclasses__())}
    raised = {
        (kinds[kind], code)
        for path in (*ROOT.glob("shared/**/*.py"), *ROOT.glob("services/api/*.py"), *ROOT.glob("services/cli/*.py"))
        for kind, code in re.findall(rf'\b({"|".join(kinds)})\(\s*"(\w+)"', path.read_text())
    }
    listed = {(status, code) for status, codes in MEANINGS.items() for code in codes}
    assert {code for _, code in raised - listed} == {"invalid_signature", "invalid_event", "notification_not_found"}
    unused = listed - {error for operation in OPERATIONS for error in errors_of(operation)}
    assert {code for _, code in unused} == {"not_found", "method_not_allowed", "too_many_sockets"}
