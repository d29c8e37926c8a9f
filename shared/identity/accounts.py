"""Account ids, `user:<id>` or `org:<id>`, and who belongs to an organisation.

An organisation's id is text, but a plain whole number is kept as an `int`. That keeps its JSON type, member rows and
idempotency keys compatible with 0.1.0, which has only numeric ids. `read_org_id` returns an id's canonical form.
"""

import re
from contextlib import suppress
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from shared.core.errors import Invalid
from shared.postgres.database import Reader
from shared.postgres.pool import Connection, Pool

MAX_ORG_ID = 2**63 - 1  # a larger number is text

_Number = Annotated[int, Meta(ge=0, le=MAX_ORG_ID)]

UserId = Annotated[str, Meta(min_length=1, max_length=255)]  # a request may send a number, read as its digits
OrgId = _Number | Annotated[str, Meta(min_length=1, max_length=255)]

_ID = re.compile("[^\x00-\x1f\x7f\ud800-\udfff]{1,255}")
_PLAIN_NUMBER = re.compile(r"0|[1-9][0-9]{0,18}")


class Member(Struct, frozen=True):
    org_id: int | str
    user_id: str
    billing: bool


def is_user_id(text: str) -> bool:
    return _ID.fullmatch(text) is not None


def user_account(user_id: str) -> str:
    if not is_user_id(user_id):
        raise Invalid("invalid_user_id", "user_id must be 1 to 255 characters, with no control characters")
    return f"user:{user_id}"


def read_org_id(given: int | str) -> int | str:
    """Return 7 for 7 or "7". Other text, even "007", is unchanged. Refuses text that means another id in a URL."""
    text = str(given)
    if _PLAIN_NUMBER.fullmatch(text) and int(text) <= MAX_ORG_ID:
        return int(text)
    if not _ID.fullmatch(text):
        raise Invalid("invalid_org_id", "An organisation's id must be 1 to 255 characters, with no control characters.")
    if (meant := org_id_in_url(text)) != text:
        meaning = "no organisation" if meant is None else f"organisation {meant}"
        raise Invalid("invalid_org_id", f"{text} cannot be an organisation's id: in a URL it means {meaning}.")
    return text


def org_id_in_url(text: str) -> int | str | None:
    """Parse an id as 0.1.0 does, so that a URL keeps its account: `7.0` and `7e0` mean 7, and `null` means none."""
    with suppress(msgspec.ValidationError):
        number: int | None = msgspec.convert(text, _Number | None, strict=False)
        return number
    return text


def org_account(org_id: int | str) -> str:
    return f"org:{read_org_id(org_id)}"


def account_of(user_id: str | None, org_id: int | str | None) -> str:
    """The account that a request names."""
    if user_id is not None and org_id is None:
        return user_account(user_id)
    if org_id is not None and user_id is None:
        return org_account(org_id)
    raise Invalid("invalid_account", "Name the account by one of user_id and org_id.")


def org_id_of(account: str) -> int | str | None:
    if account.startswith("org:"):
        with suppress(Invalid):
            return read_org_id(account[4:])
    return None


def is_account(text: str) -> bool:
    return is_user_id(text[5:]) if text.startswith("user:") else org_id_of(text) is not None


async def find_member(pool: Reader, org_id: int | str, user_id: str, *, lock: bool = False) -> Member | None:
    """With `lock`, nobody can change or remove the member until the transaction ends."""
    table, org_id = _kept_in(org_id)
    query = f"SELECT billing FROM {table} WHERE org_id = $1 AND user_id = $2{' FOR SHARE' * lock}"
    billing = await pool.fetchval(query, org_id, user_id)
    return None if billing is None else Member(org_id, user_id, billing)


async def list_members(pool: Pool, org_id: int | str, *, limit: int, offset: int = 0) -> list[Member]:
    table, org_id = _kept_in(org_id)
    rows = await pool.fetch(
        f"SELECT org_id, user_id, billing FROM {table} WHERE org_id = $1 ORDER BY user_id LIMIT $2 OFFSET $3",
        org_id,
        limit,
        offset,
    )
    return [Member(*row) for row in rows]


async def memberships_of(pool: Pool, user_id: str, *, limit: int) -> list[Member]:
    rows = await pool.fetch(
        """SELECT org_id::text, billing FROM members WHERE user_id = $1
           UNION ALL SELECT org_id, billing FROM named_org_members WHERE user_id = $1 ORDER BY 1 LIMIT $2""",
        user_id,
        limit,
    )
    return [Member(read_org_id(org_id), user_id, billing) for org_id, billing in rows]


async def put_member(pool: Reader, member: Member) -> None:
    user_account(member.user_id)
    table, org_id = _kept_in(member.org_id)
    await pool.execute(
        f"""INSERT INTO {table} (org_id, user_id, billing) VALUES ($1, $2, $3)
            ON CONFLICT (org_id, user_id) DO UPDATE SET billing = excluded.billing""",
        org_id,
        member.user_id,
        member.billing,
    )


async def remove_member(pool: Pool, org_id: int | str, user_id: str) -> None:
    user_account(user_id)
    table, org_id = _kept_in(org_id)
    await pool.execute(f"DELETE FROM {table} WHERE org_id = $1 AND user_id = $2", org_id, user_id)


async def end_memberships(connection: Connection, account: str) -> list[str]:
    """Delete a user's memberships, or all of an organisation's. Returns the organisations that lost a member."""
    if (org_id := org_id_of(account)) is None:
        rows = await connection.fetch(
            """WITH numbered AS (DELETE FROM members WHERE user_id = $1 RETURNING org_id::text),
                    named AS (DELETE FROM named_org_members WHERE user_id = $1 RETURNING org_id)
               SELECT org_id FROM numbered UNION ALL SELECT org_id FROM named""",
            account.removeprefix("user:"),
        )
        return sorted(org_account(row[0]) for row in rows)
    table, org_id = _kept_in(org_id)
    status = await connection.execute(f"DELETE FROM {table} WHERE org_id = $1", org_id)
    return [] if status == "DELETE 0" else [account]


def _kept_in(org_id: int | str) -> tuple[str, int | str]:
    """The organisation's member table and its key there. Numeric ids use `members`, which 0.1.0 reads by bigint."""
    org_id = read_org_id(org_id)
    return "members" if isinstance(org_id, int) else "named_org_members", org_id
