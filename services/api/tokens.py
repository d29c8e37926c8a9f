"""Users' JWTs, checked with a shared secret or with the identity provider's published keys."""

import asyncio
import time

import jwt
import structlog
from msgspec import Struct

from services.api.jwks import SigningKey, UnreadableKeys, fetch_signing_keys
from shared.config.settings import TokenSettings
from shared.core.errors import Unauthenticated, Unavailable
from shared.core.text import as_email

log = structlog.get_logger()

_EARLY_S = 30  # a provider's clock may be a little ahead of ours
_KEYS_FRESH_S = 300
_FETCH_BURST, _FETCH_EVERY_S = 3, 5  # made-up key ids must not turn into a flood at the provider
_REMEMBER_S, _REMEMBER_TOKENS = 60, 10_000


class Claims(Struct, frozen=True):
    user_id: str
    expires_at: float
    org_ids: frozenset[int | str] = frozenset()
    billing: bool = False  # in each of those
    email: str | None = None


class TokenVerifier:
    def __init__(self, settings: TokenSettings) -> None:
        self._settings = settings
        self._provider = _Provider(settings.jwks_url) if settings.jwks_url else None
        self._verified: dict[str, tuple[Claims, float]] = {}  # polling sends one token many times

    async def verify(self, token: str) -> Claims:
        claims, until = self._verified.get(token, (None, 0))
        if claims is None or time.time() >= until:
            claims = await self._verify(token)
            if len(self._verified) >= _REMEMBER_TOKENS:
                self._verified.clear()
            self._verified[token] = (claims, min(claims.expires_at, time.time() + _REMEMBER_S))
        return claims

    async def _verify(self, token: str) -> Claims:
        settings = self._settings
        try:
            key, algorithms = await self._provider.key_for(token) if self._provider else (settings.secret, ("HS256",))
            payload = jwt.decode(
                token,
                key or "",
                algorithms,
                # `iat` is no limit on use, and `sub` may be a number.
                options={
                    "require": ["exp"],
                    "verify_aud": bool(settings.audience),
                    "verify_iat": False,
                    "verify_sub": False,
                },
                issuer=settings.issuer,
                audience=settings.audience,
                leeway=_EARLY_S,
            )
            if (expires_at := float(payload["exp"])) <= time.time():  # the leeway is for `nbf` alone
                raise jwt.ExpiredSignatureError
        except jwt.ExpiredSignatureError:
            raise Unauthenticated("token_expired", "The token has expired.") from None
        except jwt.PyJWTError as error:
            raise Unauthenticated("invalid_token", f"The token is not valid: {str(error)[:100]}.") from None
        except (ValueError, TypeError, OverflowError, RecursionError):
            raise Unauthenticated("invalid_token", "The token is malformed.") from None
        rules = settings.claims
        rules.require(payload)
        teams = rules.org_ids(payload), rules.handles_billing(payload)
        return Claims(rules.user_id(payload), expires_at, *teams, as_email(payload.get("email")))


class _Provider:
    """A JWKS, read again when it is old or a token names a key that it lacks."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._keys: dict[str | None, SigningKey] | None = None
        self._fetched_at = self._budget_spent_until = float("-inf")
        self._is_down = False  # then a token with a known key waits for no further try
        self._fetching: asyncio.Task[None] | None = None

    async def key_for(self, token: str) -> SigningKey:
        key_id = jwt.get_unverified_header(token).get("kid")
        is_known = self._keys is not None and key_id in self._keys
        if not is_known or time.monotonic() > self._fetched_at + _KEYS_FRESH_S:
            fetching = self._refresh()
            if fetching and not (is_known and self._is_down):
                await asyncio.shield(fetching)
        if self._keys is None:
            raise Unavailable("jwks_unavailable", "The identity provider's keys cannot be read.")
        if key_id not in self._keys:
            raise jwt.InvalidKeyError("the identity provider has no such key")
        return self._keys[key_id]

    def _refresh(self) -> asyncio.Task[None] | None:
        if self._fetching is None or self._fetching.done():
            now = time.monotonic()
            if self._budget_spent_until > now + (_FETCH_BURST - 1) * _FETCH_EVERY_S:
                return None
            self._budget_spent_until = max(now, self._budget_spent_until) + _FETCH_EVERY_S
            self._fetching = asyncio.create_task(self._fetch())
        return self._fetching

    async def _fetch(self) -> None:
        try:
            keys = await fetch_signing_keys(self._url)
        except UnreadableKeys as error:
            log.warning("CREDITD_JWKS_URL cannot be read; known keys stay in use", error=str(error))
            self._is_down = True
            return
        if len(keys) == 1:  # a token need not name the only key
            keys[None] = next(iter(keys.values()))
        self._keys, self._fetched_at, self._is_down = keys, time.monotonic(), False
