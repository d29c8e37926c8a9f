"""Account ids, `user:<id>` or `org:<number>`, and who belongs to an organisation."""

import re
from typing import Annotated

from msgspec import Meta, Struct

from shared.database import Pool
from shared.errors import Invalid

MAX_ORG_ID = 2**63 - 1

UserId = Annotated[str, Meta(min_length=1, max_length=255)]
OrgId = Annotated[int, Meta(ge=0, le=MAX_ORG_ID)]

_USER_ID = re.compile("[^\x00-\x1f\x7f\ud800-\udfff]{1,255}")
_ORG = re.compile(r"org:(0|[1-9][0-9]{0,18})")


class Member(Struct, frozen=True):
    org_id: int
    user_id: str
    billing: bool


def is_user_id(text: str) -> bool:
    return _USER_ID.fullmatch(text) is not None


def user_account(user_id: str) -> str:
    if not is_user_id(user_id):
        raise Invalid("invalid_user_id", "user_id must be 1 to 255 characters, with no control characters")
    return f"user:{user_id}"


def org_account(org_id: int) -> str:
    return f"org:{org_id}"


def account_of(user_id: str | None, org_id: int | None) -> str:
    """The account that a request names."""
    if user_id is not None and org_id is None:
        return user_account(user_id)
    if org_id is not None and user_id is None:
        return org_account(org_id)
    raise Invalid("invalid_account", "Name the account by one of user_id and org_id.")


def org_id_of(account: str) -> int | None:
    match = _ORG.fullmatch(account)
    return int(match[1]) if match and int(match[1]) <= MAX_ORG_ID else None


def is_account(text: str) -> bool:
    return is_user_id(text[5:]) if text.startswith("user:") else org_id_of(text) is not None


async def find_member(pool: Pool, org_id: int, user_id: str) -> Member | None:
    billing = await pool.fetchval("SELECT billing FROM members WHERE org_id = $1 AND user_id = $2", org_id, user_id)
    return None if billing is None else Member(org_id, user_id, billing)


async def put_member(pool: Pool, member: Member) -> None:
    user_account(member.user_id)
    await pool.execute(
        """INSERT INTO members (org_id, user_id, billing) VALUES ($1, $2, $3)
           ON CONFLICT (org_id, user_id) DO UPDATE SET billing = excluded.billing""",
        member.org_id,
        member.user_id,
        member.billing,
    )


async def remove_member(pool: Pool, org_id: int, user_id: str) -> None:
    user_account(user_id)
    await pool.execute("DELETE FROM members WHERE org_id = $1 AND user_id = $2", org_id, user_id)
