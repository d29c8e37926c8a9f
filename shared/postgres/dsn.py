"""`DATABASE_URL` as hosting providers issue it, for any driver, turned into what asyncpg takes."""

import os
import re
import ssl
from itertools import cycle
from pathlib import Path
from urllib.parse import parse_qsl, urlencode

from shared.core.errors import ConfigError

_FILES = ("passfile", "sslcert", "sslcrl", "sslkey", "sslrootcert")
_UNDERSTOOD = re.compile(
    "host|port|dbname|user|password|options|search_path|target_session_attrs"
    "|sslmode|sslpassword|sslnegotiation|ssl_(min|max)_protocol_version|" + "|".join(_FILES)
)
# Options for other drivers. asyncpg would pass them on to the server, which refuses them.
_DROPPED = re.compile(
    "application_name|channel_binding|client_encoding|gssencmode|keepalives.*|pgbouncer|pool.*|supa|uselibpqcompat"
    "|connect_timeout|connection_limit|socket_timeout|statement_cache_size|tcp_user_timeout"
)
_UNENCODED = "DATABASE_URL cannot be read: percent-encode its password."
_OWN_ROOT = Path(os.environ.get("HOME", "/"), ".postgresql", "root.crt")  # where libpq looks
_SSL_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
_SSL_SYNONYMS = {"true": "require", "1": "require", "no-verify": "require", "false": "disable", "0": "disable"}


def asyncpg_dsn(url: str) -> str:
    address, _, query = re.sub(r"^postgres(ql)?(\+\w+)?:", "postgresql:", url).partition("?")
    if "@" in query and "@" not in address and "=" not in query.partition("@")[0]:
        raise ConfigError(_UNENCODED)
    if any(part.lower().startswith("ssl") and "=" not in part for part in query.split("&")):
        raise ConfigError("DATABASE_URL has a TLS option with no `=`: write it as in sslmode=require.")
    options = {name: value for name, value in parse_qsl(query) if not _DROPPED.fullmatch(name)}
    if (schema := options.pop("schema", "public")) != "public":
        options["search_path"] = schema
    _settle_tls(options)
    for name, value in options.items():
        if not _UNDERSTOOD.fullmatch(name):  # a misspelt `sslmode` must not quietly mean no TLS
            if "@" in query and "@" not in address:  # the name may be a part of the password
                raise ConfigError(_UNENCODED)
            raise ConfigError(f"DATABASE_URL has the option {name!r}, which creditd does not know.")
        if name in _FILES and not Path(value).is_file():
            raise ConfigError(f"The {name} file of DATABASE_URL does not exist: {value}")
    return f"{address}?{urlencode(options)}" if options else address


def dsn_for_each_host(dsn: str) -> list[str]:
    """One DSN per host in the address, or in `host` and `port`. A DSN that allows a standby is left to asyncpg."""
    address, _, query = dsn.partition("?")
    options = dict(parse_qsl(query))
    parts = re.fullmatch(r"(postgresql://(?:[^/]*@)?)([^/@]*)(/[^@]*)?", address)
    if not parts or options.get("target_session_attrs", "primary") not in ("primary", "read-write"):
        return [dsn]
    start, listed, database = parts.groups("")
    hosts = (listed or options.pop("host", "")).split(",")
    ports = options.pop("port", "").split(",")
    if len(hosts) == 1:
        return [dsn]
    if not all(hosts) or len(ports) not in (1, len(hosts)):
        raise ConfigError("DATABASE_URL cannot be read: check its list of hosts, and give one port or one for each.")
    options.pop("target_session_attrs", None)
    dsns = []
    for host, port in zip(hosts, cycle(ports)):
        own = options | ({"port": port} if port else {}) | ({} if listed else {"host": host})
        dsns.append(f"{start}{host if listed else ''}{database}?{urlencode(own)}".removesuffix("?"))
    return dsns


def _settle_tls(options: dict[str, str]) -> None:
    given = options.pop("ssl", None)
    mode = options.get("sslmode") or given or ("verify-full" if options.get("sslrootcert") == "system" else None)
    if mode is None:
        return
    options["sslmode"] = mode = _SSL_SYNONYMS.get(mode, mode)
    if mode not in _SSL_MODES:
        raise ConfigError(f"The sslmode of DATABASE_URL must be one of {', '.join(_SSL_MODES)}.")
    has_own_root = not mode.startswith("verify") or "PGSSLROOTCERT" in os.environ or _OWN_ROOT.is_file()
    if options.get("sslrootcert", "" if has_own_root else "system") == "system":
        options["sslrootcert"] = ssl.get_default_verify_paths().cafile or "the system's certificates"
