"""What a stranger can reach in the console: the check of a cookie, and the check of a key.

Behind a proxy all clients share an address, so any lock-out would shut the operator out too. Hence a right key always
signs in, and the limit is on what wrong ones cost: look-ups are batched, and the log grows ever more slowly. A key has
256 random bits, so no rate of guessing finds one.
"""

import math
import time
from functools import partial

import structlog
from starlette.requests import Request

from shared.admin import sessions
from shared.core.batching import Batcher
from shared.core.errors import RateLimited, Unauthenticated
from shared.identity.keys import ApiKey, find_keys
from shared.postgres.pool import Pool

log = structlog.get_logger()

MAX_WRONG_SIGN_INS = 10
WINDOW_S = 60


class Door:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._keys: Batcher[str, ApiKey | None] = Batcher(partial(find_keys, pool), limit=500)
        self._sessions: Batcher[str, int | None] = Batcher(partial(sessions.signed_in_keys, pool), limit=500)
        self._wrong, self._window_ends_at = 0, float("-inf")

    async def signed_in_key(self, token: str) -> int | None:
        return await self._sessions.submit(token)

    async def sign_in(self, request: Request, secret: str) -> str:
        """The new session's token."""
        key = await self._keys.submit(secret.strip())
        try:
            return await sessions.start_session(self._pool, key)
        except Unauthenticated:
            self._count_wrong(request)
            raise

    def _count_wrong(self, request: Request) -> None:
        now = time.monotonic()
        if now >= self._window_ends_at:
            self._wrong, self._window_ends_at = 0, now + WINDOW_S
        self._wrong += 1
        limited = self._wrong > MAX_WRONG_SIGN_INS
        if self._wrong <= MAX_WRONG_SIGN_INS + 1 or self._wrong.bit_count() == 1:  # then the 16th, the 32nd…
            log.warning(
                "console sign-in refused",
                address=request.client.host if request.client else None,
                forwarded_for=request.headers.get("x-forwarded-for", "")[-200:],  # a proxy adds to the end
                wrong_in_window=self._wrong,
                limited=limited,
            )
        if limited:
            raise RateLimited(
                "too_many_sign_ins",
                "That is not an admin key, and there have been too many wrong ones. A right key still signs in.",
                retry_after_s=math.ceil(self._window_ends_at - now),
            )
