"""What operators did, by console, API or command.

A row is written before its action starts, so that no action goes unlogged. The row is deleted if the action is
refused. It stays marked as unfinished if the outcome is unknown.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from msgspec import Struct

from shared.core.errors import Problem
from shared.core.text import storable
from shared.postgres.pool import Pool

Via = Literal["console", "api", "command"]
Action = Literal[
    "grant",
    "undo",
    "close",
    "reopen",
    "link_customer",
    "add_member",
    "remove_member",
    "check_payment",
    "create_key",
    "revoke_key",
    "replay_event",
    "replay_notification",
    "export",
    "catch_up",
    "recover",
    "setup",
    "migrate",
    "claim_redis",
]

_MAX_DETAIL = 1000

_BEGIN = """
INSERT INTO operator_log (via, key_id, login, action, account, detail, once) VALUES ($1, $2, $3, $4, $5, $6, $7)
ON CONFLICT (once) DO UPDATE SET once = excluded.once RETURNING id, xmax <> 0
"""

# Retries with one idempotency key (`once`) share a log row. The first request to succeed writes its details there.
# If a refused request has deleted the row meanwhile, it is inserted again.
_FINISH = """
WITH begun AS (
    UPDATE operator_log SET via = $1, key_id = $2, login = $3, account = $5, detail = $6, finished = true
    WHERE id = $8 AND NOT finished
)
INSERT INTO operator_log (via, key_id, login, action, account, detail, once, finished)
SELECT $1, $2, $3, $4, $5, $6, $7, true WHERE NOT EXISTS (SELECT FROM operator_log WHERE id = $8) ON CONFLICT DO NOTHING
"""

_LIST = """
SELECT line.id, at, via, key_id, coalesce(login, name, hint || '…'), action, account, detail, finished
FROM operator_log AS line LEFT JOIN api_keys ON api_keys.id = key_id
WHERE line.id < $1 {and_more} ORDER BY line.id DESC LIMIT $2
"""


class Line(Struct, frozen=True):
    id: int
    at: datetime
    via: Via
    key_id: int | None
    operator: str | None  # the API key's name, or else its first characters; for a CLI command, the login name
    action: Action
    account: str | None
    detail: str
    finished: bool


@dataclass(slots=True)
class Doing:
    """The log row of an action in progress. The action may fill in details that it learns as it runs."""

    account: str | None
    detail: str
    is_repeat: bool
    has_effect: bool = False  # if True, the row is kept even when a later step is refused


@dataclass(frozen=True, slots=True)
class Operator:
    pool: Pool
    via: Via
    key_id: int | None = None
    login: str | None = None

    @asynccontextmanager
    async def does(
        self, action: Action, account: str | None = None, detail: str = "", *, once: str | None = None
    ) -> AsyncIterator[Doing]:
        """Log the action that the block performs. Retries with the same `once` share one row."""
        who = self.via, self.key_id, self.login
        [(line, is_repeat)] = await self.pool.fetch(_BEGIN, *who, action, account, _kept(detail), once)
        doing = Doing(account, detail, is_repeat)
        try:
            yield doing
        except Problem as problem:
            if problem.status < 500 and not (is_repeat or doing.has_effect):
                await self.pool.execute("DELETE FROM operator_log WHERE id = $1 AND NOT finished", line)
            raise
        await self.pool.execute(_FINISH, *who, action, doing.account, _kept(doing.detail), once, line)

    async def did(self, action: Action, account: str | None = None, detail: str = "") -> None:
        """Log an action as finished. For actions that cannot be logged first (a migration) or awaited (a download)."""
        async with self.does(action, account, detail):
            pass


def _kept(detail: str) -> str:
    return storable(detail[:_MAX_DETAIL])


async def list_lines(pool: Pool, *, limit: int, account: str | None = None, before: int | None = None) -> list[Line]:
    """Newest first."""
    query, more = (_LIST.format(and_more="AND account = $3"), [account]) if account else (_LIST.format(and_more=""), [])
    return [Line(*row) for row in await pool.fetch(query, before or 2**63 - 1, limit, *more)]
