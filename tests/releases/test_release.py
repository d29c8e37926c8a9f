"""The other tests here prove nothing unless a release's processes really run its code."""

import re
from pathlib import Path

import pytest

from tests.support.billing import DAY
from tests.support.release import Release

TRACING = {"PYTHONVERBOSE": "1"}


def roots_of_imports(trace):
    """The folders that creditd's modules were loaded from, by what a verbose Python prints."""
    loaded = re.findall(r"^# code object from '?(.+?)/(?:services|shared|workers)/", trace, re.MULTILINE)
    return {Path(root) for root in loaded if "site-packages" not in root}


def test_commands_and_servers_load_only_the_releases_files(release, stores, tmp_path):
    assert roots_of_imports(release.creditd("--help", env=TRACING).stderr) == {release.folder}
    env = TRACING | {"REDIS_URL": stores.valkey.url(), "STRIPE_WEBHOOK_SECRET": "whsec_any"}
    with release.cluster(env, tmp_path) as cluster:
        assert roots_of_imports(cluster.start("receiver").ready().log.read_text()) == {release.folder}


async def test_the_pipeline_runs_the_releases_files_at_the_time_given(release, world):
    env = world.environment | {"CREDITD_CATALOG": str(release.catalog_path)}
    with release.pipeline(**TRACING) as pipeline:
        for batch_size in (1, 100):
            await world.forget()
            world.stripe.subscribe("price_saver_year")
            await pipeline.apply(env, world.take_events(), world.clock.now(), batch_size=batch_size, skip_waits=True)
            assert await world.balance() == "700"
            world.clock.advance(70 * DAY)
            await pipeline.apply(env, [], world.clock.now())
            assert await world.balance() == "2100"
        with pytest.raises(AssertionError, match="DATABASE_URL is not set"):
            await pipeline.apply({}, [], world.clock.now())
        assert roots_of_imports(pipeline.process.log.read_text()) == {release.folder}


def test_a_release_that_cannot_be_exported_is_skipped_with_the_reason(monkeypatch, tmp_path):
    missing = Release("0.0.0", "0" * 40)
    with pytest.raises(pytest.skip.Exception, match=r"release 0\.0\.0"):
        missing.creditd("--help", env={})
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(pytest.skip.Exception, match="git, which is not on the path"):
        missing.creditd("--help", env={})
