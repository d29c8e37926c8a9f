"""Who is calling, which routes they may call, and whose accounts they may use."""

from enum import Enum
from urllib.parse import urlsplit

from msgspec import Struct
from starlette.requests import HTTPConnection

from services.api.tokens import TokenVerifier
from shared.config.settings import ApiSettings, origin_of
from shared.core.errors import Forbidden, Invalid, Unauthenticated
from shared.identity.accounts import find_member, org_account, org_id_of, read_org_id, user_account
from shared.identity.keys import KeyRing, Role
from shared.postgres.pool import Connection, Pool

BEARER_PROTOCOL = "bearer"  # a browser's WebSocket cannot set headers, but it can offer subprotocols


class Access(Enum):
    PUBLIC = "Needs no credentials."
    USER = "Takes a user's JWT or key, or a service key with `user_id`."
    BILLING = "Takes a user's JWT, or a service key with `user_id`. An organisation's member needs `billing`."
    JWT = "Takes a user's JWT only."
    KEY = "Takes an API key only: a user's, or a service key with `user_id`."
    SERVICE = "Takes a service or admin key."
    ADMIN = "Takes an admin key."


class Caller(Struct, frozen=True):
    role: Role
    user_id: str | None
    key_id: int | None = None  # None for a JWT
    expires_at: float | None = None
    by_cookie: bool = False
    org_ids: frozenset[int | str] = frozenset()  # whose membership the token proves
    billing: bool = False  # in each of those
    email: str | None = None

    def acting_for(self, user_id: str | None) -> str | None:
        """The user on whose behalf a request is made. A service that names none acts for itself."""
        if self.role != "user":
            return user_id
        if user_id not in (None, self.user_id):
            raise Forbidden("forbidden", "Only a service key may name another user.")
        return self.user_id


class Guard:
    def __init__(self, settings: ApiSettings, pool: Pool) -> None:
        self._settings = settings
        self._pool = pool
        self._tokens = TokenVerifier(settings.tokens)
        self._keys = KeyRing(pool)

    async def admit(self, connection: HTTPConnection, access: Access) -> Caller:
        caller = await self._identify(connection)
        if caller.by_cookie and connection.scope.get("method") not in ("GET", "HEAD"):
            self._refuse_cross_site(connection)
        if access is Access.JWT and caller.key_id is not None:
            raise Unauthenticated("jwt_required", "This route takes a JWT. With an API key, add /api to the path.")
        if access is Access.KEY and caller.key_id is None:
            raise Unauthenticated("api_key_required", "This route takes an API key. With a JWT, leave out /api.")
        if access is Access.BILLING and caller.role == "user" and caller.key_id is not None:
            raise Forbidden("forbidden", "This route takes a JWT or a service key, not a user's API key.")
        if (access is Access.SERVICE and caller.role == "user") or (access is Access.ADMIN and caller.role != "admin"):
            raise Forbidden("forbidden", f"This route is not for a {caller.role}'s credentials. {access.value}")
        return caller

    async def account(
        self, caller: Caller, user_id: str | None, org_id: int | str | None, *, billing: bool = False
    ) -> str:
        """The account that a request selects."""
        user_id = caller.acting_for(user_id)
        if org_id is None:
            if user_id is None:
                raise Invalid("user_id_required", "With a service key, add ?user_id= to say whose account is meant.")
            return user_account(user_id)
        if user_id is not None:
            await self._require_member(caller, user_id, read_org_id(org_id), billing=billing)
        return org_account(org_id)

    async def authorise_payment(self, caller: Caller, user_id: str | None, account: str) -> None:
        """A payment is authorised by its own account, so an organisation's needs no `orgId`."""
        if caller.acting_for(user_id) is not None:
            try:
                if await self.account(caller, user_id, org_id_of(account)) == account:
                    return
            except Forbidden:
                pass  # its message would say whose the payment is
            raise Forbidden("forbidden", "This payment belongs to another account.")

    def allows(self, url: str, connection: HTTPConnection) -> bool:
        """Whether a URL is on an allowed origin, or on the service's own."""
        if (origin := origin_of(url)) is None:
            return False
        if origin in self._settings.allowed_origins:
            return True
        # Behind a proxy that ends TLS, we see http where the browser sees https.
        scheme = "https" if connection.scope["scheme"] in ("https", "wss") else urlsplit(origin).scheme
        return origin == origin_of(f"{scheme}://{connection.headers.get('host', '')}")

    async def keep_billing_right(self, caller: Caller, user_id: str | None, account: str, within: Connection) -> None:
        """Check again that the user handles the account's billing, and keep it so until the transaction ends."""
        if user_id is not None and (org_id := org_id_of(account)) is not None:
            await self._require_member(caller, user_id, org_id, billing=True, within=within)

    async def _require_member(
        self, caller: Caller, user_id: str, org_id: int | str, *, billing: bool, within: Connection | None = None
    ) -> None:
        """The token and the stored members each give rights, and neither takes the other's away."""
        by_token = org_id in caller.org_ids
        if by_token and (caller.billing or not billing):
            return
        user_account(user_id)
        member = await find_member(within or self._pool, org_id, user_id, lock=within is not None)
        if member is None and not by_token:
            raise Forbidden("not_a_member", f"The user is not a member of organisation {org_id}.")
        if billing and not (member and member.billing):
            raise Forbidden("not_a_billing_member", f"The user does not handle billing for organisation {org_id}.")

    async def _identify(self, connection: HTTPConnection) -> Caller:
        credential = _bearer(connection)
        if credential and "." not in credential:  # a JWT has dots and a key has none
            if (key := await self._keys.find(credential)) is None:
                raise Unauthenticated("invalid_key", "The API key is unknown or has been revoked.")
            return Caller(key.role, key.user_id, key.id)
        if not (token := credential or connection.cookies.get(self._settings.cookie_name)):
            raise Unauthenticated("unauthenticated", "Send a JWT or an API key as `Authorization: Bearer …`.")
        claims = await self._tokens.verify(token)
        return Caller(
            "user",
            claims.user_id,
            expires_at=claims.expires_at,
            by_cookie=not credential,
            org_ids=claims.org_ids,
            billing=claims.billing,
            email=claims.email,
        )

    def _refuse_cross_site(self, connection: HTTPConnection) -> None:
        """A browser sends its cookie along with whatever another site makes it send."""
        origin = connection.headers.get("origin")
        if origin is not None and not self.allows(origin, connection):
            raise Forbidden("origin_not_allowed", "The request's Origin is not in CREDITD_ALLOWED_ORIGINS.")
        media_type = connection.headers.get("content-type", "").partition(";")[0].strip().lower()
        if connection.scope["type"] == "http" and media_type != "application/json":
            raise Forbidden("json_required", "A write with a cookie needs `Content-Type: application/json`.")


def _bearer(connection: HTTPConnection) -> str | None:
    scheme, _, credential = connection.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return credential.strip()
    match connection.scope.get("subprotocols"):
        case [offered, str(credential)] if offered == BEARER_PROTOCOL:
            return credential
    return None
