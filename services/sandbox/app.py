"""The sandbox over HTTP."""

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response

from services.sandbox.api import Api
from services.sandbox.controls import Controls
from services.sandbox.courier import Courier
from services.sandbox.errors import SandboxError
from services.sandbox.pages import Pages, page
from services.sandbox.sandbox import Sandbox
from services.sandbox.web import from_browser, json_response


def create_app(sandbox: Sandbox, courier: Courier | None = None) -> Starlette:
    """The API, pages and controls, mountable under any prefix. The caller runs the courier."""
    routes = [*Api(sandbox).routes(), *Pages(sandbox, courier).routes(), *Controls(sandbox, courier).routes()]
    return Starlette(routes=routes, exception_handlers={SandboxError: _refuse})


async def _refuse(request: Request, error: Exception) -> Response:
    assert isinstance(error, SandboxError)
    if from_browser(request):
        return page(request, "error", error.status, message=str(error))
    return json_response(error.body, error.status)
