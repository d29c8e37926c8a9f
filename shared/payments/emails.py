"""Buyers' e-mail addresses, kept so that an operator can find an account. None is ever logged."""

from collections.abc import Collection

from msgspec import Struct

from shared.postgres.database import Reader, Write


class Address(Struct, frozen=True):
    account: str
    email: str


def saving_emails(addresses: Collection[Address]) -> Write:
    """The accounts must be locked, so that none is closed while its address is being saved."""
    return Write(
        """INSERT INTO emails (account, email) SELECT account, email FROM json_populate_recordset(NULL::emails, $1)
           ON CONFLICT DO NOTHING""",
        addresses,
    )


async def emails_of(reader: Reader, account: str, *, limit: int) -> list[str]:
    rows = await reader.fetch("SELECT email FROM emails WHERE account = $1 ORDER BY email LIMIT $2", account, limit)
    return [row[0] for row in rows]


async def forget_emails(writer: Reader, account: str) -> None:
    await writer.execute(
        "WITH given AS (DELETE FROM emails WHERE account = $1) UPDATE customers SET email = NULL WHERE account = $1",
        account,
    )
