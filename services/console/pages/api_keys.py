"""API keys."""

from typing import get_args

from starlette.responses import Response

from services.console.inputs import read_choice, read_number, read_page
from services.console.visit import Visit, redirect
from shared.admin import actions
from shared.core.errors import Invalid, NotFound, Problem
from shared.identity.keys import Role, keys_by_id, page_of_keys

_ROLES: tuple[Role, ...] = get_args(Role)


async def keys(visit: Visit, *, secret: str | None = None, refusal: Problem | None = None) -> Response:
    page = read_page(visit.query("page"))
    return visit.page(
        "keys",
        refusal.status if refusal else 200,
        keys=await page_of_keys(visit.runtime.pool, limit=page.limit, offset=page.offset),
        page=page,
        own_key=visit.key_id,
        secret=secret,
        refusal=refusal,
        form=visit.form if refusal else {},
    )


async def create_key(visit: Visit) -> Response:
    """The answer itself shows the secret, which so reaches no URL and no store."""
    role, name = read_choice(visit.field("role"), _ROLES), visit.field("name").strip()
    try:
        if role is None or not 0 < len(name) <= 500:
            raise Invalid("invalid_key", "Give a role, and a name of 1 to 500 characters: the log shows it.")
        user_id, once = visit.field("user").strip() or None, visit.attempt("", "create key", None).id
        _, secret = await actions.create_key(visit.operator, visit.console.key_prefix, role, user_id, name, once)
    except Problem as refusal:
        return await keys(visit, refusal=refusal)
    return await keys(visit, secret=secret)


async def revoke_key(visit: Visit) -> Response:
    key_id = read_number(visit.query("id"), "id") or 0
    if (key := (await keys_by_id(visit.runtime.pool, [key_id])).get(key_id)) is None:
        raise NotFound("key_not_found", f"There is no key with the id {key_id}.")
    if not visit.is_confirmed:
        return visit.page("confirm_revoke", key=key, is_own=key.id == visit.key_id)
    await actions.revoke_key(visit.operator, key.id, visit.runtime.redis)
    return redirect("/keys")
