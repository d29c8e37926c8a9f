"""`creditd init`, and the way from there to a sale."""

import asyncio
import re

import httpx2

from shared.catalog.loading import load_catalog
from tests.support.billing import bearer
from tests.support.cluster import CREDITD, creditd
from tests.support.dev import dev_server
from tests.support.going_live import go_live


def test_init_overwrites_nothing_and_keeps_its_secret_private(tmp_path):
    (tmp_path / "catalog.toml").write_text("mine")
    assert "catalog.toml exists" in creditd("init", env={}, cwd=tmp_path).stdout
    first = (tmp_path / ".env").read_text()
    creditd("init", env={}, cwd=tmp_path)
    assert ((tmp_path / "catalog.toml").read_text(), (tmp_path / ".env").read_text()) == ("mine", first)
    assert (tmp_path / ".env").stat().st_mode & 0o077 == 0
    (tmp_path / ".env").unlink()
    creditd("init", env={}, cwd=tmp_path)
    assert (tmp_path / ".env").read_text() != first


def test_all_that_the_catalog_suggests_can_be_turned_on(tmp_path):
    creditd("init", env={}, cwd=tmp_path)
    path = tmp_path / "catalog.toml"
    path.write_text(re.sub(r"(?m)^# (?=\[|\w+ = )", "", path.read_text()))
    catalog = load_catalog(path)
    assert all((catalog.credits, catalog.allowance, catalog.bonuses, catalog.meters, catalog.plans["pro"].trial_days))


def test_dev_sells_the_plans_of_a_new_folder(tmp_path):
    creditd("init", env={}, cwd=tmp_path)
    with dev_server(tmp_path) as dev, httpx2.Client(trust_env=False, headers=bearer(dev.variables["TOKEN"])) as http:
        assert http.post(f"{dev.url}/api/v1/subscriptions/checkout", json={"plan": "pro"}).status_code == 200


async def test_from_an_empty_folder_to_a_taxed_pack_and_a_subscription(stores, tmp_path):
    database_url = await stores.create_database(migrated=False)
    await asyncio.to_thread(go_live, CREDITD, tmp_path, database_url, stores.empty_redis())
