"""Admin routes for organisations' members. Memberships that come from a JWT's claims are not stored."""

from msgspec import Struct

from services.api.auth import Access
from services.api.error_codes import ACCOUNT, LIST, STRIPE
from services.api.routing import Call, Page, Routes
from shared.admin import actions
from shared.core.errors import Invalid
from shared.identity import accounts
from shared.identity.accounts import Member, OrgId, UserId, org_account
from shared.recovery.tasks import pending_for

routes = Routes("Admin")

_MEMBER_PATH = "/api/v1/admin/orgs/{org_id}/members/{user_id}"


class Membership(Struct, forbid_unknown_fields=True):
    billing: bool = False


class Members(Struct):
    members: list[Member]
    page: int
    limit: int
    has_more: bool


@routes.add("PUT", _MEMBER_PATH, Access.ADMIN, errors=ACCOUNT | STRIPE, may_be_pending=True)
async def add_member(call: Call, org_id: OrgId, user_id: UserId, body: Membership) -> Member:
    """Make a user a member of an organisation. `billing` lets them open its billing portal and set up top-ups."""
    _require_plain_path(call)
    member = Member(org_id, user_id, body.billing)
    await actions.add_member(call.operator, call.runtime, member)
    call.pending = await pending_for(call.runtime.pool, org_account(org_id))
    return member


@routes.add("DELETE", _MEMBER_PATH, Access.ADMIN, status=204, errors=ACCOUNT | STRIPE, may_be_pending=True)
async def end_membership(call: Call, org_id: OrgId, user_id: UserId) -> None:
    """End a membership at once, open WebSockets included. A top-up rule that they consented to is paused."""
    _require_plain_path(call)
    await actions.remove_member(call.operator, call.runtime, org_id, user_id)
    call.pending = await pending_for(call.runtime.pool, org_account(org_id))


@routes.add("GET", "/api/v1/admin/orgs/{org_id}/members", Access.ADMIN, errors=LIST)
async def list_members(call: Call, org_id: OrgId, query: Page) -> Members:
    """List the members that were added with this API, by their ids. Those whom only a token admits are not known."""
    async with call.api.pages.slot(org_account(org_id), query.offset):
        found = await accounts.list_members(call.runtime.pool, org_id, limit=query.limit + 1, offset=query.offset)
    return Members(found[: query.limit], query.page, query.limit, len(found) > query.limit)


def _require_plain_path(call: Call) -> None:
    """The path is split after it is decoded, so the id `a/members/b` would be taken for the organisation `a`."""
    before_members = call.request.scope["raw_path"].partition(b"/members/")[0]
    if b"%2fmembers" in before_members.lower():
        raise Invalid("invalid_org_id", "In a path, an organisation's id cannot hold `/members`.")
