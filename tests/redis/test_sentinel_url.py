import pytest

from shared.config.settings import settings_from
from shared.core.errors import ConfigError
from shared.redis.client import open_redis
from shared.redis.sentinel_url import read_sentinel_url


def read(url):
    with settings_from({"REDIS_URL": url}) as settings:
        url = settings.redis_url()
    return read_sentinel_url(url)


@pytest.mark.parametrize(
    "url",
    [
        "redis+sentinel://:p%40ss@a,[::1]:5000/billing/3",
        "valkey+sentinel://:p%40ss@a:26379,[::1]:5000/billing/3/",
        "sentinel://:p%40ss@a,[::1]:5000/billing?db=3",
        "redis+sentinel://:p%40ss@a,[::1]:5000?service_name=billing&db=3",
        "redis+sentinel://a,[::1]:5000/3?master_name=billing&password=p@ss",
        "redis-sentinel://:p%40ss@a,[::1]:5000/3#billing",
        "redis-sentinel://:p%40ss@a,[::1]:5000/3?sentinelMasterId=billing",
    ],
)
def test_the_usual_spellings_mean_the_same(url):
    found = read(url)
    assert (found.sentinels, found.service, found.tls) == ([("a", 26379), ("::1", 5000)], "billing", False)
    assert found.node_options == {"password": "p@ss", "db": 3}


@pytest.mark.parametrize("scheme", ["rediss+sentinel", "rediss-sentinel", "valkeys+sentinel", "redis+sentinels"])
def test_sentinels_share_tls_with_the_nodes_but_not_a_login(scheme):
    found = read(f"{scheme}://app:one@a/billing?sentinel_username=watcher&sentinel_password=t+w%26o&ssl_ca_certs=/ca")
    assert found.sentinel_options == {"username": "watcher", "password": "t+w&o", "ssl": True, "ssl_ca_certs": "/ca"}
    assert found.node_options == {"username": "app", "password": "one", "db": 0, "ssl_ca_certs": "/ca"}


@pytest.mark.parametrize(
    "rest",
    [
        ":hunter2@a",
        ":hunter2@a/0",
        ":hunter2@a/billing/x",
        ":hunter2@a,/billing",
        ":hunter2@a:port/billing",
        ":hunter2@a/billing?colour=red",
        ":hunter2@a/billing?ssl_ca_certs=/ca",
        ":hun/ter2@a/billing",
        ":hun#ter2@a/billing",
        ":hun?ter2@a/billing",
        "a/billing?sentinel_password=hun#ter2",
    ],
)
async def test_a_mistake_is_named_without_the_password(rest):
    with pytest.raises(ConfigError, match="REDIS_URL") as refused:
        async with open_redis(f"redis+sentinel://{rest}"):
            pass
    assert not any(piece in str(refused.value) for piece in ("hun", "ter2"))
