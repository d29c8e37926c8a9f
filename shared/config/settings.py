"""Settings, from the environment and a `.env` file. Each command asks only for the parts it needs."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from shared.catalog.loading import load_catalog
from shared.catalog.model import Catalog
from shared.core.errors import ConfigError
from shared.identity.claims import ClaimRules, Condition
from shared.redis.sentinel_url import SCHEMES as SENTINEL_SCHEMES

# Every setting that is read below. Any other name that looks like one is reported as misspelt.
NAMES = (
    "CREDITD_ALLOWED_ORIGINS",
    "CREDITD_CANCEL_URL",
    "CREDITD_CATALOG",
    "CREDITD_COOKIE_NAME",
    "CREDITD_EVENT_RETENTION_DAYS",
    "CREDITD_INSTANCE",
    "CREDITD_JWKS_URL",
    "CREDITD_JWT_AUDIENCE",
    "CREDITD_JWT_BILLING_CLAIM",
    "CREDITD_JWT_ISSUER",
    "CREDITD_JWT_ORG_CLAIM",
    "CREDITD_JWT_REQUIRE",
    "CREDITD_JWT_SECRET",
    "CREDITD_JWT_USER_CLAIM",
    "CREDITD_KEY_PREFIX",
    "CREDITD_LOG_FORMAT",
    "CREDITD_LOG_LEVEL",
    "CREDITD_MAX_BACKLOG_MB",
    "CREDITD_NOTIFY_SECRET",
    "CREDITD_NOTIFY_URL",
    "CREDITD_POOL_SIZE",
    "CREDITD_PROMOTION_CODES",
    "CREDITD_RATE_LIMIT_PER_MINUTE",
    "CREDITD_STRIPE_API_BASE",
    "CREDITD_STRIPE_CALLS_PER_S",
    "CREDITD_STRIPE_TIMEOUT_S",
    "CREDITD_SUCCESS_URL",
    "DATABASE_URL",
    "REDIS_URL",
    "STRIPE_SECRET_KEY",
    "STRIPE_WEBHOOK_SECRET",
)

USUAL_CALLS_PER_S = 10  # Stripe allows 100 in live mode, and 25 in a sandbox or on one endpoint

_WEB_URL = re.compile(r"https?://[!-\[\]-~]+", re.IGNORECASE)  # printable ASCII but the backslash
_ON, _OFF = "on|true|yes|1", "off|false|no|0"
_NOTIFY_SECRET = r"whsec_([A-Za-z0-9+/]{4}){5,100}([A-Za-z0-9+/]{2,3}={0,2})?"
_CLAIM = r"[^\s=,*]{1,255}"
_VALUE = r"(?= *[^\s,|])[^,|]{1,255}"
_CONDITION = rf"{_CLAIM} *={_VALUE}(\|{_VALUE})*"


@dataclass(frozen=True, slots=True)
class ReceiverSettings:
    redis_url: str = field(repr=False)
    webhook_secrets: tuple[str, ...] = field(repr=False)
    max_backlog_bytes: int


@dataclass(frozen=True, slots=True)
class NotifySettings:
    url: str = field(repr=False)  # it may hold a token
    secrets: tuple[str, ...] = field(repr=False)


@dataclass(frozen=True, slots=True)
class CoreSettings:
    """What every process that settles payments needs."""

    database_url: str = field(repr=False)
    redis_url: str = field(repr=False)
    stripe_key: str = field(repr=False)
    stripe_api_base: str | None
    stripe_timeout_s: int
    catalog: Catalog
    instance: str | None
    pool_size: int
    retention_days: int
    notify: NotifySettings | None = None
    stripe_calls_per_s: int = USUAL_CALLS_PER_S

    @property
    def livemode(self) -> bool:
        return self.stripe_key[2:].startswith("_live_")


@dataclass(frozen=True, slots=True)
class TokenSettings:
    secret: str | None = field(repr=False)
    jwks_url: str | None
    issuer: str | None
    audience: str | None
    claims: ClaimRules = field(default_factory=ClaimRules)


@dataclass(frozen=True, slots=True)
class ApiSettings:
    tokens: TokenSettings
    success_url: str
    cancel_url: str
    allowed_origins: frozenset[str]
    cookie_name: str
    key_prefix: str
    rate_limit_per_minute: int
    promotion_codes: bool


def origin_of(url: str) -> str | None:
    """The URL's origin as browsers write it, or None if the URL is malformed or its host is ambiguous."""
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        return None
    if not _WEB_URL.fullmatch(url) or not parts.hostname or "@" in parts.netloc:
        return None
    host = f"[{parts.hostname}]" if ":" in parts.hostname else parts.hostname
    usual = port in (None, {"http": 80, "https": 443}[parts.scheme])
    return f"{parts.scheme}://{host}" if usual else f"{parts.scheme}://{host}:{port}"


@contextmanager
def settings_from(values: Mapping[str, str]) -> Iterator["Reader"]:
    """Read settings inside the block; leaving it raises one error that names every mistake."""
    reader = Reader(values)
    yield reader
    if reader.mistakes:
        raise ConfigError("The settings have mistakes:", list(dict.fromkeys(reader.mistakes)))


class Reader:
    """Collects every mistake instead of stopping at the first. Messages never include a value, which may be secret."""

    def __init__(self, values: Mapping[str, str]) -> None:
        self._values = values
        self.mistakes: list[str] = []

    def database_url(self) -> str:
        return self._text("DATABASE_URL", r"postgres(ql)?(\+\w+)?://.*", "a postgres:// URL")

    def redis_url(self) -> str:
        schemes = f"(rediss?|valkeys?|unix|{SENTINEL_SCHEMES})://.*"
        url = self._text("REDIS_URL", schemes, "a redis://, rediss://, unix:// or redis+sentinel:// URL")
        return re.sub(r"^valkey", "redis", url)

    def key_prefix(self) -> str:
        return self._text("CREDITD_KEY_PREFIX", r"[A-Za-z0-9_-]{1,20}", "1 to 20 of A-Z a-z 0-9 _ -", "cdk_")

    def logging(self, usual: str) -> tuple[str, str]:
        level = self._text("CREDITD_LOG_LEVEL", "(?i)debug|info|warning|error", "debug, info, warning or error", usual)
        return level.lower(), self._text("CREDITD_LOG_FORMAT", "auto|json|text", "auto, json or text", "auto")

    def receiver(self) -> ReceiverSettings:
        secrets = self._text(
            "STRIPE_WEBHOOK_SECRET",
            r"whsec_[^\s,]+(\s*,\s*whsec_[^\s,]+)*\s*,?",
            "a secret that starts with whsec_, or several with commas",
        )
        return ReceiverSettings(
            redis_url=self.redis_url(),
            webhook_secrets=tuple(secrets.replace(",", " ").split()),
            max_backlog_bytes=self._number("CREDITD_MAX_BACKLOG_MB", 512) * 2**20,
        )

    def core(self) -> CoreSettings:
        return CoreSettings(
            database_url=self.database_url(),
            redis_url=self.redis_url(),
            stripe_key=self._text(
                "STRIPE_SECRET_KEY", r"[sr]k_(test|live)_[!-~]+", "a secret (sk_…) or restricted (rk_…) key"
            ),
            stripe_api_base=self._url("CREDITD_STRIPE_API_BASE", required=False).rstrip("/") or None,
            stripe_timeout_s=self._number("CREDITD_STRIPE_TIMEOUT_S", 8),
            catalog=self.catalog(),
            instance=self._text("CREDITD_INSTANCE", r".{1,100}", "at most 100 characters", "") or None,
            pool_size=self._number("CREDITD_POOL_SIZE", 10),
            retention_days=self._number("CREDITD_EVENT_RETENTION_DAYS", 90),
            notify=self.notify(),
            stripe_calls_per_s=self._number("CREDITD_STRIPE_CALLS_PER_S", USUAL_CALLS_PER_S),
        )

    def notify(self) -> NotifySettings | None:
        if not (url := self._url("CREDITD_NOTIFY_URL", required=False)):
            return None
        expected = "whsec_ and the output of `openssl rand -base64 32`, or several such with commas"
        secrets = self._text("CREDITD_NOTIFY_SECRET", rf"{_NOTIFY_SECRET}(\s*,\s*{_NOTIFY_SECRET})*\s*,?", expected)
        return NotifySettings(url, tuple(secrets.replace(",", " ").split()))

    def api(self) -> ApiSettings:
        success_url = self._url("CREDITD_SUCCESS_URL")
        listed = self._values.get("CREDITD_ALLOWED_ORIGINS", "").replace(",", " ").split()
        if not all(origin_of(url) and "*" not in url for url in listed):
            self.mistakes.append("CREDITD_ALLOWED_ORIGINS must list origins such as https://app.example.com")
        return ApiSettings(
            tokens=self._tokens(),
            success_url=success_url,
            cancel_url=self._url("CREDITD_CANCEL_URL"),
            allowed_origins=frozenset(filter(None, map(origin_of, listed or [success_url]))),
            cookie_name=self._text("CREDITD_COOKIE_NAME", r"[A-Za-z0-9_.-]+", "a cookie's name", "session"),
            key_prefix=self.key_prefix(),
            rate_limit_per_minute=self._number("CREDITD_RATE_LIMIT_PER_MINUTE", 60),
            promotion_codes=self._switch("CREDITD_PROMOTION_CODES"),
        )

    def _tokens(self) -> TokenSettings:
        secret = self._values.get("CREDITD_JWT_SECRET") or None
        jwks_url = self._url("CREDITD_JWKS_URL", required=False) or None
        issuer = self._values.get("CREDITD_JWT_ISSUER") or None
        audience = self._values.get("CREDITD_JWT_AUDIENCE") or None
        if bool(secret) == bool(jwks_url):
            self.mistakes.append("set one of CREDITD_JWT_SECRET and CREDITD_JWKS_URL, and only one")
        if secret and len(secret.encode()) < 32:
            self.mistakes.append("CREDITD_JWT_SECRET must be 32 bytes or more")
        if jwks_url and not issuer:
            self.mistakes.append("CREDITD_JWT_ISSUER is required with CREDITD_JWKS_URL")
        if jwks_url and not audience:
            self.mistakes.append("CREDITD_JWT_AUDIENCE is required with CREDITD_JWKS_URL (`none` opts out)")
        return TokenSettings(secret, jwks_url, issuer, None if audience == "none" else audience, self._claims())

    def _claims(self) -> ClaimRules:
        user = self._text("CREDITD_JWT_USER_CLAIM", _CLAIM, "a claim's name, such as user_id", "sub")
        org = self._text("CREDITD_JWT_ORG_CLAIM", rf"{_CLAIM}(\*\.{_CLAIM})?", "a claim's name, such as o.id", "")
        billing = self._text("CREDITD_JWT_BILLING_CLAIM", _CONDITION, "a claim and its value, such as o.rol=admin", "")
        listed = self._text(
            "CREDITD_JWT_REQUIRE",
            rf"{_CONDITION}(, *{_CONDITION})*,?",
            "claims and their values, such as token_use=access,client_id=abc",
            "",
        )
        if billing and not org:
            self.mistakes.append("CREDITD_JWT_BILLING_CLAIM needs CREDITD_JWT_ORG_CLAIM")
        required = tuple(Condition.parse(text) for text in listed.split(",") if text)
        return ClaimRules(user, org or None, Condition.parse(billing) if billing else None, required)

    def catalog(self) -> Catalog:
        if path := self._text("CREDITD_CATALOG", r".+", "the path of the catalog file"):
            try:
                return load_catalog(Path(path).expanduser())
            except ConfigError as error:
                self.mistakes.append("CREDITD_CATALOG: " + str(error).replace("\n", "\n  "))
        return Catalog("usd")  # never used, as a mistake has been noted

    def _text(self, name: str, pattern: str, expected: str, default: str | None = None) -> str:
        value = self._values.get(name)
        if value and re.fullmatch(pattern, value):
            return value
        if value:
            self.mistakes.append(f"{name} must be {expected}")
        elif default is None:
            self.mistakes.append(f"{name} is not set: it takes {expected}")
        return default or ""

    def _switch(self, name: str) -> bool:
        return self._text(name, f"(?i){_ON}|{_OFF}", "on or off", "off").lower() in _ON.split("|")

    def _number(self, name: str, default: int) -> int:
        return int(self._text(name, r"[1-9][0-9]{0,5}", "a whole number from 1 to 999999", str(default)))

    def _url(self, name: str, *, required: bool = True) -> str:
        url = self._text(name, r".+", "an http:// or https:// URL", None if required else "")
        if url and not origin_of(url):
            self.mistakes.append(
                f"{name} must be an http:// or https:// URL in ASCII, with no spaces, user name or password"
            )
        return url
