"""Rules that 0.2.0 keeps have no record at Stripe, and it knows nothing of `when_short`."""

import asyncio
import copy

import httpx2
import pytest

from shared.core.clock import Clock
from tests.support.billing import write_catalog
from tests.support.release import RELEASES
from tests.support.top_ups import Topper
from tests.support.world import open_world


@pytest.fixture
async def customer(stores, tmp_path):
    """The same customer twice: at the API of 0.2.0, and at today's."""
    async with open_world(stores, Clock(), CREDITD_CATALOG=write_catalog(tmp_path, "[top_up]")) as world:
        await world.give(100)
        with RELEASES[1].cluster(world.environment, tmp_path) as cluster:
            api = await asyncio.to_thread(cluster.start("api").ready)
            async with httpx2.AsyncClient(base_url=api.url, trust_env=False, verify=False) as http:
                released, today = Topper(copy.copy(world)), Topper(world)
                released.world.http = http
                yield released, today


async def test_a_rule_from_the_release_goes_on_charging(customer):
    released, today = customer
    await today.save_card((await released.put())["url"])
    await today.spend(60)
    await today.work()
    assert (today.attempts, (await released.rule())["used_this_month"]) == (["succeeded"], 1)


async def test_a_rule_that_the_release_lowered_is_not_raised_without_consent(customer):
    released, today = customer
    await today.agree(when_short=True)
    assert (await released.put(max_per_month=1))["status"] == "active"
    assert (await today.rule())["when_short"] is False
    assert (await today.put())["status"] == "needs_card"
