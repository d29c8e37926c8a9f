import asyncio
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.cluster import clean_environment

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.settings(CREDITD_RATE_LIMIT_PER_MINUTE="999999")
async def test_schemathesis_finds_no_fault(world, tmp_path):
    world.stripe.subscribe("price_pro_year", account="org:0")
    world.stripe.refund(world.stripe.buy(account="org:0"), 1234)
    await world.deliver()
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
    assert "&lt;code" not in page
