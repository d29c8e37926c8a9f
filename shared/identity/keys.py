"""API keys. Only a key's SHA-256 is stored; with 256 random bits it needs no slow hash."""

import asyncio
import hashlib
import secrets
import time
from collections.abc import Collection
from datetime import datetime
from functools import partial
from typing import Literal

from msgspec import Struct

from shared.core.batching import Batcher
from shared.core.deadline import TIMER_EARLY_S
from shared.core.errors import Invalid, NotFound
from shared.core.text import storable
from shared.identity.accounts import user_account
from shared.postgres.database import any_of
from shared.postgres.pool import Pool

Role = Literal["user", "service", "admin"]

TRUSTED_S = 0.25  # how long a process caches a service or admin key, counted from the start of the look-up

_COLUMNS = "id, role, user_id, name, hint, created_at, revoked_at"


class ApiKey(Struct, frozen=True):
    id: int
    role: Role
    user_id: str | None
    name: str | None
    hint: str
    created_at: datetime
    revoked_at: datetime | None

    @property
    def label(self) -> str:
        return self.name or f"{self.hint}…"


def digest_of(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="replace")).digest()


async def create_key(
    pool: Pool, prefix: str, role: Role, user_id: str | None = None, name: str | None = None
) -> tuple[ApiKey, str]:
    """The new key and its secret. The secret is not stored, so it cannot be retrieved later."""
    if (role == "user") != (user_id is not None):
        raise Invalid("invalid_key", "A user key needs a user id, and the other roles take none.")
    if user_id is not None:
        user_account(user_id)
    secret = prefix + secrets.token_hex(32)
    [row] = await pool.fetch(
        f"INSERT INTO api_keys (digest, role, user_id, name, hint) VALUES ($1, $2, $3, $4, $5) RETURNING {_COLUMNS}",
        digest_of(secret),
        role,
        user_id,
        name and storable(name),
        secret[: len(prefix) + 4],
    )
    return ApiKey(*row), secret


async def find_keys(pool: Pool, secrets_given: list[str]) -> list[ApiKey | None]:
    """The unrevoked key for each secret."""
    digests = {secret: digest_of(secret) for secret in set(secrets_given)}
    known = f"digest = {any_of('$1', 'bytea')} AND revoked_at IS NULL"
    rows = await pool.fetch(f"SELECT digest, {_COLUMNS} FROM api_keys WHERE {known}", list(digests.values()))
    found = {digest: ApiKey(*fields) for digest, *fields in rows}
    return [found.get(digests[secret]) for secret in secrets_given]


class KeyRing:
    """Caches service and admin keys to save a query per request. `revoke_key` waits for these caches to expire."""

    def __init__(self, pool: Pool) -> None:
        self._asking: Batcher[str, ApiKey | None] = Batcher(partial(find_keys, pool), limit=500)
        # Maps a digest to its key and the time when the entry expires. User keys are too numerous to cache.
        self._trusted: dict[bytes, tuple[ApiKey, float]] = {}

    async def find(self, secret: str) -> ApiKey | None:
        digest, asked_at = digest_of(secret), time.monotonic()
        if (known := self._trusted.get(digest)) and asked_at < known[1]:
            return known[0]
        if (key := await self._asking.submit(secret)) and key.role != "user":
            self._trusted[digest] = key, asked_at + TRUSTED_S
        return key


async def list_keys(pool: Pool, limit: int | None = None, after: int = 0) -> list[ApiKey]:
    rows = await pool.fetch(f"SELECT {_COLUMNS} FROM api_keys WHERE id > $1 ORDER BY id LIMIT $2", after, limit)
    return [ApiKey(*row) for row in rows]


async def page_of_keys(pool: Pool, *, limit: int, offset: int) -> list[ApiKey]:
    """Ordered by unrevoked keys first, then by role (admin, service, user), then newest first."""
    query = f"SELECT {_COLUMNS} FROM api_keys ORDER BY revoked_at IS NOT NULL, role, id DESC LIMIT $1 OFFSET $2"
    return [ApiKey(*row) for row in await pool.fetch(query, limit, offset)]


async def keys_by_id(pool: Pool, ids: Collection[int]) -> dict[int, ApiKey]:
    rows = await pool.fetch(f"SELECT {_COLUMNS} FROM api_keys WHERE id = ANY($1)", list(ids)) if ids else []
    return {row[0]: ApiKey(*row) for row in rows}


async def revoke_key(pool: Pool, key_id: int) -> ApiKey:
    """Once this returns, every process refuses the key."""
    row = await pool.fetchrow(
        f"UPDATE api_keys SET revoked_at = coalesce(revoked_at, now()) WHERE id = $1 RETURNING {_COLUMNS}", key_id
    )
    if row is None:
        raise NotFound("key_not_found", f"There is no key with the id {key_id}.")
    await asyncio.sleep(TRUSTED_S + TIMER_EARLY_S)
    return ApiKey(*row)


async def revoke_keys_of(pool: Pool, user_id: str) -> list[int]:
    query = "UPDATE api_keys SET revoked_at = now() WHERE user_id = $1 AND revoked_at IS NULL RETURNING id"
    return [row[0] for row in await pool.fetch(query, user_id)]
