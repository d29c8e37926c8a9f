"""Functions of the HTTP services that creditd no longer calls."""

from collections.abc import Mapping

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route

from services.http.web import Probe, error_response, json_response, reachable
from shared.admin.sessions import signed_in_keys, start_session
from shared.core.errors import Unavailable
from shared.identity.keys import find_keys
from shared.postgres.pool import Pool


def health_routes(probes: Mapping[str, Probe]) -> list[BaseRoute]:
    async def alive(_request: Request) -> Response:
        return json_response({"status": "ok"})

    async def ready(_request: Request) -> Response:
        if down := [name for name, up in (await reachable(probes)).items() if not up]:
            return error_response(Unavailable("not_ready", f"Cannot reach {' and '.join(down)}."))
        return json_response({"status": "ok"})

    return [Route("/healthz", alive), Route("/readyz", ready)]


async def sign_in(pool: Pool, secret: str) -> str:
    [key] = await find_keys(pool, [secret.strip()])
    return await start_session(pool, key)


async def signed_in_key(pool: Pool, token: str) -> int | None:
    [key_id] = await signed_in_keys(pool, [token])
    return key_id
