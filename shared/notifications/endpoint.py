"""Sending one signed request to the app's endpoint, with limits on the time and size of the response."""

import asyncio
from contextlib import aclosing, suppress
from datetime import UTC, datetime
from typing import NamedTuple
from uuid import UUID, uuid4

import httpx2
import msgspec
from standardwebhooks import Webhook

from shared.config.settings import NotifySettings
from shared.core.clock import format_time

TIMEOUT_S = 10
AT_ONCE = 16  # for each worker

_BODY_S, _BODY_BYTES = 1, 64 * 1024
_GENERAL_STATUSES = frozenset({408, 429, 502, 503, 504})


class Failure(NamedTuple):
    error: str  # never includes the URL or the response body, which may hold secrets
    is_general: bool


class Endpoint:
    def __init__(self, settings: NotifySettings) -> None:
        self._url = settings.url
        self._signers = [Webhook(secret) for secret in settings.secrets]
        limits = httpx2.Limits(max_connections=AT_ONCE, max_keepalive_connections=AT_ONCE, keepalive_expiry=2)
        self._client = httpx2.AsyncClient(timeout=None, limits=limits, follow_redirects=False)

    async def aclose(self) -> None:
        await self._client.aclose()

    async def send(self, notification_id: UUID, body: str) -> Failure | None:
        now, status = datetime.now(UTC), None
        headers = {
            "content-type": "application/json",
            "user-agent": "creditd",
            "webhook-id": str(notification_id),
            "webhook-timestamp": str(int(now.timestamp())),
            "webhook-signature": " ".join(signer.sign(str(notification_id), now, body) for signer in self._signers),
        }
        try:
            async with (
                asyncio.timeout(TIMEOUT_S),
                self._client.stream("POST", self._url, content=body, headers=headers) as answer,
            ):
                status = answer.status_code
                await _skim(answer)
        except (httpx2.HTTPError, httpx2.InvalidURL, OSError, ValueError) as error:
            if status is None:
                is_late = isinstance(error, TimeoutError)
                return Failure(
                    f"no answer in {TIMEOUT_S} s" if is_late else f"no answer ({type(error).__name__})", True
                )
        if status and 200 <= status < 300:
            return None
        return Failure(f"status {status}", status in _GENERAL_STATUSES)


async def send_test(settings: NotifySettings) -> Failure | None:
    """Send a notification of type `test`. It names no account and is not stored."""
    data = dict.fromkeys(("account", "user_id", "org_id", "sequence", "balance"))
    body = {"type": "test", "timestamp": format_time(datetime.now(UTC)), "data": data}
    async with aclosing(Endpoint(settings)) as endpoint:
        return await endpoint.send(uuid4(), msgspec.json.encode(body).decode())


async def _skim(answer: httpx2.Response) -> None:
    """Read and discard a short response body, so that the connection can be reused. Only the status matters."""
    size = 0
    with suppress(TimeoutError):
        async with asyncio.timeout(_BODY_S), aclosing(answer.aiter_raw()) as chunks:
            async for chunk in chunks:
                if (size := size + len(chunk)) > _BODY_BYTES:
                    return
