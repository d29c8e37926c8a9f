"""The restore in docs/failures.md, with its own commands, on real processes."""

import asyncio
import re
import subprocess
import sys
import textwrap
from pathlib import Path

from tests.support.billing import bearer, token
from tests.support.cluster import clean_environment
from tests.support.installation import open_installation
from tests.support.world import eventually

MANUAL = (Path(__file__).parents[2] / "docs" / "failures.md").read_text()
BACK_UP, RESTORE, RECOVER = (textwrap.dedent(text) for text in re.findall(r"```sh\n(.*?)\n *```", MANUAL, re.DOTALL))


async def test_an_operator_restores_a_backup(stores, tmp_path):
    async def follow(commands):
        env = clean_environment(site.cluster.env)
        env["PATH"] = f"{stores.postgres.binaries}:{Path(sys.executable).parent}:{env['PATH']}"
        options = {"env": env, "cwd": tmp_path, "capture_output": True, "text": True, "timeout": 120}
        done = await asyncio.to_thread(subprocess.run, ["bash", "-ec", commands], **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    async def balance(secret=None):
        return await site.http.get(f"{site.api.url}/api/v1/credits/balance", headers=bearer(secret or token()))

    async def has(credits):
        return (await balance()).json()["credit_balance"] == credits

    async with open_installation(tmp_path, await stores.create_database(), stores.empty_redis()) as site:
        site.stripe.failures.clear()
        await site.start()
        leaked = (await site.run("keys", "create", "--role", "user", "--user", "u1")).stdout.strip()
        await site.buy(100)
        await eventually(lambda: has("100"))
        (await site.post("/spend", "kept", user_id="u1", amount=10)).raise_for_status()
        await follow(BACK_UP)

        await site.buy(50)
        await eventually(lambda: has("140"))
        (await site.post("/spend", "lost", user_id="u1", amount=20)).raise_for_status()
        assert (await site.run("keys", "revoke", leaked)).returncode == 0

        site.api.end(), site.worker.end()
        site.cluster.env["DATABASE_URL"] = await stores.create_database(migrated=False)
        await follow(RESTORE)
        assert "creditd recover" in (await site.run("doctor")).stdout
        dry_run, _, real = (await follow(RECOVER)).partition("Done:")
        assert "revoke key 2" in dry_run
        assert "revoke key 2" in real
        assert re.search(r"Send again what it sent from \d{4}-", real)
        assert "creditd recover" not in (await site.run("doctor")).stdout

        await site.start("api", "worker")
        for key, amount in (("kept", 10), ("lost", 20)):
            (await site.post("/spend", key, user_id="u1", amount=amount)).raise_for_status()
        assert await has("120")
        assert (await balance(leaked)).status_code == 401
