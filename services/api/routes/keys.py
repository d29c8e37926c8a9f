"""Admin routes for API keys."""

from typing import Annotated, Self

from msgspec import UNSET, Meta, Struct, UnsetType

from services.api.auth import Access
from services.api.error_codes import LIST, errors
from services.api.routing import Call, Routes, Text
from shared.admin import actions
from shared.core.clock import format_time
from shared.identity import keys
from shared.identity.accounts import UserId
from shared.views import Time

routes = Routes("Admin")


class NewKey(Struct, forbid_unknown_fields=True):
    """A `user` key needs `user_id`."""

    role: keys.Role
    user_id: UserId | None = None
    name: Text | None = None


class Key(Struct):
    """`key` is given once, on creation. `hint` is its first characters."""

    id: int
    role: keys.Role
    user_id: str | None
    name: str | None
    hint: str
    created_at: Time
    revoked_at: Time | None
    key: str | UnsetType = UNSET

    @classmethod
    def of(cls, key: keys.ApiKey, secret: str | UnsetType = UNSET) -> Self:
        revoked_at = format_time(key.revoked_at) if key.revoked_at else None
        return cls(key.id, key.role, key.user_id, key.name, key.hint, format_time(key.created_at), revoked_at, secret)


class KeyQuery(Struct, frozen=True):
    limit: Annotated[int, Meta(ge=1, le=1000, description="Without it, all are listed.")] | None = None
    after: Annotated[int, Meta(ge=0, le=2**63 - 1, description="Lists keys with a higher id than this.")] = 0


_ALL = KeyQuery()


class Keys(Struct):
    keys: list[Key]


@routes.add(
    "POST", "/api/v1/admin/keys", Access.ADMIN, status=201, errors=errors("invalid_key", "invalid_user_id", status=400)
)
async def create_key(call: Call, body: NewKey) -> Key:
    """Create an API key."""
    prefix = call.api.settings.key_prefix
    return Key.of(*await actions.create_key(call.operator, prefix, body.role, body.user_id, body.name))


@routes.add("GET", "/api/v1/admin/keys", Access.ADMIN, errors=LIST)
async def list_keys(call: Call, query: KeyQuery = _ALL) -> Keys:
    """List API keys by id, without their secrets."""
    async with call.api.pages.long_slot("keys"):
        return Keys([Key.of(key) for key in await keys.list_keys(call.runtime.pool, query.limit, query.after)])


@routes.add("DELETE", "/api/v1/admin/keys/{key_id}", Access.ADMIN, status=204, errors=errors("key_not_found"))
async def revoke_key(call: Call, key_id: Annotated[int, Meta(ge=0, le=2**63 - 1)]) -> None:
    """Revoke an API key at once, open WebSockets included."""
    await actions.revoke_key(call.operator, key_id, call.runtime.redis)
