"""The admin route for what operators did."""

from typing import Annotated, Self

from msgspec import Meta, Struct
from msgspec.structs import asdict

from services.api.auth import Access
from services.api.routing import Call, Routes, Text
from shared.admin.log import Line, Via, list_lines
from shared.core.clock import format_time
from shared.views import Time

routes = Routes("Admin")


class LogQuery(Struct):
    account: Annotated[Text, Meta(description="As in `user:42` or `org:acme`.")] | None = None
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100
    before: Annotated[int, Meta(ge=1, le=2**63 - 1, description="Lists what is older than this line.")] | None = None


class LogLine(Struct):
    """`operator` is the key's name, or for a command the login. Unless it is `finished`, it may not have happened."""

    id: int
    at: Time
    via: Via
    key_id: int | None
    operator: str | None
    action: str
    account: str | None
    detail: str
    finished: bool

    @classmethod
    def of(cls, line: Line) -> Self:
        fields = asdict(line)
        fields["at"] = format_time(line.at)
        return cls(**fields)


class Log(Struct):
    lines: list[LogLine]
    has_more: bool


@routes.add("GET", "/api/v1/admin/log", Access.ADMIN)
async def read_log(call: Call, query: LogQuery) -> Log:
    """List what operators did by console, API or command, newest first."""
    found = await list_lines(call.runtime.pool, limit=query.limit + 1, account=query.account, before=query.before)
    return Log([LogLine.of(line) for line in found[: query.limit]], len(found) > query.limit)
