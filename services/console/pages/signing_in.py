"""Signing in and out."""

from starlette.responses import Response

from services.console.visit import Visit, redirect
from shared.admin import sessions
from shared.core.errors import RateLimited, Unauthenticated


async def sign_in_form(visit: Visit) -> Response:
    return visit.page("sign_in", refusal=None)


async def sign_in(visit: Visit) -> Response:
    try:
        visit.token = await visit.console.door.sign_in(visit.request, visit.field("key"))
    except (Unauthenticated, RateLimited) as refusal:
        page = visit.page("sign_in", refusal.status, refusal=refusal.detail)
        if refusal.retry_after_s:
            page.headers["Retry-After"] = str(refusal.retry_after_s)
        return page
    return redirect()


async def sign_out(visit: Visit) -> Response:
    await sessions.sign_out(visit.runtime.pool, visit.token)
    return redirect("/sign-in")
