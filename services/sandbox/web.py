"""What the API, the pages and the controls share: reading a body, answering, and the origin check."""

import json

from starlette.requests import Request
from starlette.responses import Response

from services.sandbox.errors import SandboxError
from services.sandbox.model import Json

MAX_BODY_BYTES = 1 << 20


async def read_text(request: Request) -> str:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_BODY_BYTES:
            raise SandboxError("The request is too large.", status=413)
    return body.decode(errors="replace")


def json_response(body: Json, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(json.dumps(body, indent=2) + "\n", status, headers, "application/json")


def from_browser(request: Request) -> bool:
    return "text/html" in request.headers.get("accept", "")


def root_of(request: Request) -> str:
    """The prefix that the sandbox is mounted under."""
    return str(request.scope.get("root_path", ""))


def refuse_cross_origin(request: Request) -> None:
    """Pages and controls take no key, so another site's form must not be able to press their buttons."""
    origin = request.headers.get("origin")
    own = {f"{scheme}://{request.headers.get('host')}" for scheme in ("http", "https")}
    site = request.headers.get("sec-fetch-site", "none")
    if (origin is not None and origin not in own) or site not in ("same-origin", "none"):
        raise SandboxError("Cross-origin requests are refused.", status=403)
