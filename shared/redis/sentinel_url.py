"""A `REDIS_URL` that names Sentinels: `redis+sentinel://[user:password@]host[:port],…/service[/database]`."""

import re
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from redis.asyncio.connection import parse_url

from shared.core.errors import ConfigError

SCHEMES = r"(?:(?:rediss?|valkeys?)[+-])?sentinels?"

_URL = re.compile(
    rf"(?P<scheme>{SCHEMES})://(?P<login>[^/?#]*@)?(?P<hosts>[^/?#@]+)"
    r"(?P<path>/[^?#@]*)?(?:\?(?P<query>[^#]*))?(?:#(?P<fragment>[^@&]*))?"
)
_SERVICE_OPTIONS = ("service_name", "master_name", "sentinelMasterId")
_USUAL_PORT = 26379


@dataclass(frozen=True, slots=True, repr=False)
class SentinelUrl:
    sentinels: list[tuple[str, int]]
    service: str
    tls: bool
    sentinel_options: dict[str, Any]
    node_options: dict[str, Any]


def names_sentinels(url: str) -> bool:
    return re.match(f"{SCHEMES}://", url) is not None


def read_sentinel_url(url: str) -> SentinelUrl:
    """Raises `ValueError`, whose text may hold a secret, if the URL is malformed."""
    if not (parts := _URL.fullmatch(url)):
        raise ValueError
    options = dict(parse_qsl((parts["query"] or "").replace("+", "%2B")))  # keep a password's "+" from becoming a space
    path = [step for step in (parts["path"] or "").split("/") if step]
    named = [options.pop(name) for name in _SERVICE_OPTIONS if name in options]
    database = path.pop() if path and path[-1].isdecimal() else "0"
    services = set(filter(None, (*path, *named, parts["fragment"])))
    if len(services) != 1:
        raise ConfigError("REDIS_URL must name one Sentinel service, as in redis+sentinel://host1,host2/mymaster/0")
    login = {name: options.pop(f"sentinel_{name}", None) for name in ("username", "password")}
    tls = bool(re.search("rediss|valkeys|sentinels", parts["scheme"]))
    node: dict[str, Any] = dict(parse_url(f"redis://{parts['login'] or ''}/{database}?{urlencode(options)}"))
    certificates = {name: value for name, value in node.items() if name.startswith("ssl_")}
    sentinels = [_address(host) for host in parts["hosts"].split(",")]
    return SentinelUrl(sentinels, services.pop(), tls, {**login, **certificates, "ssl": tls}, node)


def _address(host: str) -> tuple[str, int]:
    parts = urlsplit(f"//{host.strip()}")
    if not parts.hostname:
        raise ValueError
    return parts.hostname, parts.port or _USUAL_PORT
