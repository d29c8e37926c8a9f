"""Real processes whose wall clock is wrong, by way of libfaketime."""

import asyncio
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from pathlib import Path

import pytest

from shared.postgres.database import open_pool
from tests.support.installation import open_installation
from tests.support.world import eventually

LIBRARY = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)

pytestmark = pytest.mark.skipif(not LIBRARY, reason="libfaketime is not installed")


@pytest.mark.parametrize("skews_s", [(300, -300), (-300, 300)], ids=["ahead, then behind", "behind, then ahead"])
async def test_holds_end_by_postgres_clock(stores, tmp_path, skews_s):
    def set_clock(skew_s):
        (tmp_path / "draft").write_text(f"{skew_s:+}\n")
        (tmp_path / "draft").replace(tmp_path / "skew")

    async def clock_is_off_by(skew_s):
        theirs = parsedate_to_datetime((await ours.http.get(f"{ours.api.url}/healthz")).headers["date"])
        return abs((theirs - datetime.now(UTC)).total_seconds() - skew_s) < 30

    faked = {
        "LD_PRELOAD": str(LIBRARY),
        "FAKETIME_TIMESTAMP_FILE": str(tmp_path / "skew"),
        "FAKETIME_CACHE_DURATION": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_FORCE_MONOTONIC_FIX": "0",
    }
    url = await stores.create_database()
    async with open_installation(tmp_path, url, stores.empty_redis(4)) as ours, open_pool(url) as pool:
        set_clock(skews_s[0])
        await ours.start("receiver")
        await ours.start("api", "worker", **faked)
        await ours.buy(100)
        await ours.spend(1)
        older = (await ours.post("/holds", user_id="u1", amount=20, expires_in=200)).json()["id"]
        for skew_s in skews_s:
            set_clock(skew_s)
            await eventually(lambda skew_s=skew_s: clock_is_off_by(skew_s))
            live = (await ours.post("/holds", user_id="u1", amount=10, expires_in=120)).json()
            assert 90 < (datetime.fromisoformat(live["expires_at"]) - datetime.now(UTC)).total_seconds() <= 120
            assert (await ours.post("/holds", user_id="u1", amount=1, expires_in=1)).is_success
            await eventually(lambda: pool.fetchval("SELECT held = 30e6 FROM accounts"))  # by the worker's sweep alone
            assert (await ours.post(f"/holds/{live['id']}/capture")).is_success
        assert (await ours.post(f"/holds/{older}/capture")).is_success
        assert await asyncio.to_thread(ours.api.metric, "creditd_backlog_oldest_seconds") == 0
