"""The chaos run's check of charges must be able to fail. Here it is told of changes that creditd never got."""

import httpx2
import pytest

from tests.chaos.consents import Consents
from tests.support.billing import HOUR, write_catalog
from tests.support.top_ups import RULE, SETTINGS, Topper
from tests.support.world import open_world

LARGE = RULE | {"pack_id": "large"}


def answer(method, status, body=None, pending=None):
    headers = {"Creditd-Pending": pending} if pending else {}
    return httpx2.Response(status, json=body, headers=headers, request=httpx2.Request(method, "http://127.0.0.1"))


@pytest.mark.parametrize(
    ("change", "wrong"),
    [
        (answer("PUT", 200, LARGE), []),
        (answer("PUT", 200, RULE), ["was charged 10000 cents, and allowed 1500"] * 2),
        (answer("PUT", 200, LARGE | {"max_per_month": 2}), ["had 3 top-ups in a month, and allowed 2"]),
        (answer("DELETE", 204), ["was charged with no consent"] * 2),
        (answer("DELETE", 202, pending="top_up"), ["was charged with no consent"]),
    ],
)
async def test_each_charge_is_judged_by_the_terms_of_its_time(stores, tmp_path, change, wrong):
    async with open_world(stores, CREDITD_CATALOG=write_catalog(tmp_path, "[top_up]"), **SETTINGS) as world:
        topper, consents = Topper(world), Consents(world.stripe)
        await topper.agree(pack_id="large")
        consents.note("u1", topper.cards[0], answer("PUT", 200, LARGE))
        await topper.work()
        consents.note("u1", topper.cards[0], change)
        for _ in range(2):
            await topper.spend(3000)
            await topper.work(HOUR)
        assert consents.judge() == (3, [f"u1 {each}" for each in wrong])
