"""Console sign-in. The cookie is a random token and never the key; a session ends when its key is revoked."""

import hmac
import secrets
from datetime import datetime, timedelta

from shared.core.errors import Unauthenticated
from shared.identity.keys import ApiKey, digest_of
from shared.postgres.pool import Pool

COOKIE = "creditd_console"
LIFETIME_S = 12 * 3600


def new_token() -> str:
    return secrets.token_urlsafe(32)


def csrf_token(token: str) -> str:
    """Derived from the session cookie, so only a page served to the cookie's holder can contain it."""
    return hmac.digest(token.encode(), b"csrf", "sha256").hex()


async def start_session(pool: Pool, key: ApiKey | None) -> str:
    if key is None or key.role != "admin":
        raise Unauthenticated("invalid_key", "That is not an admin key, or it has been revoked.")
    token = new_token()
    await pool.execute(
        """WITH tidied AS (DELETE FROM console_sessions WHERE expires_at < now())
           INSERT INTO console_sessions VALUES ($1, $2, now() + make_interval(secs => $3))""",
        digest_of(token),
        key.id,
        LIFETIME_S,
    )
    return token


async def signed_in_keys(pool: Pool, tokens: list[str]) -> list[int | None]:
    digests = [digest_of(token) for token in tokens]
    rows = await pool.fetch(
        """SELECT session.digest, key_id FROM console_sessions AS session JOIN api_keys ON api_keys.id = key_id
           WHERE session.digest = ANY($1) AND expires_at > now() AND revoked_at IS NULL""",
        digests,
    )
    found = {row[0]: row[1] for row in rows}
    return [found.get(digest) for digest in digests]


async def sign_out(pool: Pool, token: str) -> None:
    await pool.execute("DELETE FROM console_sessions WHERE digest = $1", digest_of(token))


async def end_sessions_from_before(pool: Pool, moment: datetime) -> None:
    """A restore brings back sessions that were signed out of."""
    await pool.execute("DELETE FROM console_sessions WHERE expires_at <= $1", moment + timedelta(seconds=LIFETIME_S))
