"""Connections to Postgres, and the two ways in which creditd writes: in a transaction, or in one statement."""

import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Sequence
from contextlib import asynccontextmanager
from functools import cache
from typing import Any, NamedTuple, TypeAlias, TypeVar

import asyncpg
import msgspec

from shared.core.errors import ConfigError
from shared.postgres.dsn import asyncpg_dsn, dsn_for_each_host
from shared.postgres.pool import INTERRUPTIONS, Connection, Pool, PromptConnection, PromptPool, drop
from shared.postgres.primary import IS_READ_ONLY, Primary

Reader: TypeAlias = Pool | Connection

Item = TypeVar("Item")
Result = TypeVar("Result")

QUERY_TIMEOUT_S = 8

OWN_SCHEMA_BEHIND_POOLER = (
    "give creditd a role of its own, run `CREATE SCHEMA creditd AUTHORIZATION <role>` and "
    "`ALTER ROLE <role> SET search_path = creditd`, and name that role and no schema in DATABASE_URL"
)

# Settings are made per transaction, as a pooler may give each transaction a different server connection. The timeouts
# free the locks of a frozen process. Every statement in these transactions looks rows up by key, so one generic plan
# suits all values. Sequential scans are off, so that a plan cached while a table was small still uses the index.
_BEGIN = """
BEGIN ISOLATION LEVEL READ COMMITTED;
SET LOCAL statement_timeout = {statement_ms};
SET LOCAL lock_timeout = {lock_ms};
SET LOCAL idle_in_transaction_session_timeout = '8s';
SET LOCAL plan_cache_mode = force_generic_plan;
SET LOCAL enable_seqscan = off;
SET LOCAL jit = off
"""

# For statements outside a transaction. The connection check frees a statement's locks if its client disconnects.
_SESSION = """
SET enable_seqscan = off;
SET jit = off;
SET default_transaction_isolation = 'read committed';
DO $$ BEGIN SET client_connection_check_interval = '250ms'; EXCEPTION WHEN invalid_parameter_value THEN END $$
"""

# Lost connections, read-only after a failover, deadlocks, exhausted resources, lock and statement
# timeouts, shutdowns, I/O errors: none says anything about the data that was being written.
_OUTAGE_STATES = ("08", "25", "28", "3D", "40", "53", "55", "57", "58")

_json = msgspec.json.Encoder()


def is_outage(error: BaseException) -> bool:
    """Whether the error is temporary, so that the same work may succeed later."""
    if isinstance(error, asyncpg.PostgresError):
        return error.sqlstate.startswith(_OUTAGE_STATES)
    lost = (OSError, TimeoutError, asyncpg.InterfaceError, asyncpg.InternalClientError)
    return isinstance(error, lost) and not isinstance(error, ValueError)


@asynccontextmanager
async def open_pool(url: str, size: int = 2, *, by_key: bool = False) -> AsyncIterator[Pool]:
    """A pool whose `json` and `jsonb` parameters are structs or lists of them, and results bytes.

    Set `by_key` if every query is an index look-up. It turns table scans off for each session, except behind a pooler.
    """
    primary = Primary(dsn_for_each_host(asyncpg_dsn(url)))
    pooled = await _behind_pooler(primary)
    pool = PromptPool(
        connect=primary.connect,
        max_size=size,
        wait_s=QUERY_TIMEOUT_S,
        pooled=pooled,
        command_timeout=QUERY_TIMEOUT_S,
        statement_cache_size=0 if pooled else 200,
        max_cached_statement_lifetime=0,
        server_settings={"application_name": "creditd"},
        init=_set_up_session if by_key and not pooled else _set_codecs,
        keeps_settings=by_key and not pooled,
        reset=_keep_session,
    )
    await pool
    try:
        yield pool
    finally:
        await pool.shut()


def can_skip_transactions(pool: Pool) -> bool:
    """Behind a pooler, only a transaction can give a statement its settings and its time limit."""
    return isinstance(pool, PromptPool) and pool.keeps_settings


async def postgres_is_read_only(pool: Pool) -> bool:
    """Whether Postgres is read-only. If so, the pool reconnects to find the primary."""
    try:
        async with pool.acquire() as connection:
            if await connection.fetchval(f"SELECT {IS_READ_ONLY}"):
                raise asyncpg.ReadOnlySQLTransactionError("Postgres is read-only")
    except (asyncpg.ReadOnlySQLTransactionError, asyncpg.TargetServerAttributeNotMatched):
        return True
    return False


@asynccontextmanager
async def transaction(pool: Pool, *, statement_ms: int = 7000, lock_ms: int = 0) -> AsyncIterator[Connection]:
    """`statement_ms` limits each statement, and `lock_ms` each wait for a lock, unless it is 0."""
    async with pool.acquire() as connection:  # the pool rolls back what ends in an error
        await connection.execute(_BEGIN.format(statement_ms=statement_ms, lock_ms=lock_ms))
        yield connection
        try:
            await connection.execute("COMMIT")
        except INTERRUPTIONS:
            # Disconnect instead of cancelling. A cancelled COMMIT stops waiting for the standby but stays committed,
            # so a retry would see the write and wrongly treat it as replicated.
            drop(connection)
            raise


def any_of(parameter: str, kind: str = "text") -> str:
    """`ANY($1)` for use outside a transaction. The subquery hides the array, or Postgres would re-plan every call."""
    return f"ANY((SELECT {parameter}::{kind}[])::{kind}[])"


class Write(NamedTuple):
    """A statement that takes its rows as a JSON array in `$1`."""

    statement: str
    rows: Collection[object]


async def write(writer: Reader, *writes: Write) -> None:
    """Run the writes that have rows, in one round trip. None of them sees the others' changes."""
    if wanted := [each for each in writes if each.rows]:
        await writer.execute(_joined(*(each.statement for each in wanted)), *(list(each.rows) for each in wanted))


async def write_unless(connection: Connection, conflicts: Write, *writes: Write) -> list[str]:
    """Run the writes in one round trip, unless the query `conflicts` selects any ids. Returns those ids.

    Outside a transaction, this also commits. Locks that `conflicts` takes are held for the writes.
    """
    wanted = [conflicts, *(each for each in writes if each.rows)]
    statement = _joined_unless(*(each.statement for each in wanted))
    try:
        found: list[str] = await connection.fetchval(statement, *(list(each.rows) for each in wanted))
    except INTERRUPTIONS:
        drop(connection)  # for the same reason as in `transaction`
        raise
    return found


@cache
def _joined(*statements: str) -> str:
    steps = (f"step{n} AS ({statement.replace('$1', f'${n}')})" for n, statement in enumerate(statements, start=1))
    return f"WITH {', '.join(steps)} SELECT"


@cache
def _joined_unless(conflicts: str, *statements: str) -> str:
    """If there are conflicts, each statement gets NULL for its rows, and so writes nothing."""
    steps = [f"conflicts (ids) AS MATERIALIZED (SELECT ARRAY({conflicts}))"]
    for n, statement in enumerate(statements, start=2):
        rows = f"(SELECT ${n}::json FROM conflicts WHERE cardinality(ids) = 0)"
        steps.append(f"step{n} AS ({statement.replace('$1', rows)})")
    return f"WITH {', '.join(steps)} SELECT ids FROM conflicts"


async def lock_ids(connection: Connection, ids: set[str]) -> None:
    """Take advisory locks on Stripe ids until the transaction ends, sorted to avoid deadlocks. No row need exist."""
    if ids:
        await connection.execute(
            "SELECT count(pg_advisory_xact_lock(hashtextextended(id, 0))) FROM unnest($1::text[]) AS id", sorted(ids)
        )


async def isolating(
    run: Callable[[Sequence[Item]], Awaitable[Sequence[Result | Exception]]], items: Sequence[Item]
) -> list[Result | Exception]:
    """Run a batch. If it fails, other than by an outage, halve it until the bad item stands alone."""
    try:
        return list(await run(items))
    except Exception as error:
        if is_outage(error):
            raise
        if len(items) == 1:
            return [error]
    half = len(items) // 2
    return await isolating(run, items[:half]) + await isolating(run, items[half:])


async def sweep(run: Callable[[Sequence[Item]], Awaitable[object]], items: Sequence[Item]) -> None:
    """Run a batch so that a failing item does not block the others. The first error is raised after all have run."""

    async def run_all(part: Sequence[Item]) -> list[None]:
        await run(part)
        return [None] * len(part)

    for result in await isolating(run_all, items) if items else ():
        if isinstance(result, Exception):
            raise result


async def _behind_pooler(primary: Primary) -> bool:
    """Detect a pooler by the fake process id that it reports on connecting. Older poolers lose prepared statements."""
    try:
        connection = await primary.connect(
            connection_class=PromptConnection, command_timeout=QUERY_TIMEOUT_S, statement_cache_size=0
        )
    except (asyncpg.InvalidAuthorizationSpecificationError, asyncpg.InvalidCatalogNameError) as error:
        raise ConfigError(f"Postgres refuses DATABASE_URL: {error}") from None
    except asyncpg.ProtocolViolationError as error:
        if "startup parameter" in str(error) and ("search_path" in str(error) or "options" in str(error)):
            raise ConfigError(f"The pooler takes no schema or options in a URL: {OWN_SCHEMA_BEHIND_POOLER}.") from None
        raise
    except ssl.SSLCertVerificationError as error:
        raise ConfigError(f"The certificate of DATABASE_URL's server is refused: {error.verify_message}") from None
    except (ValueError, IndexError):
        raise ConfigError("DATABASE_URL cannot be read: percent-encode its password, and check its options") from None
    try:
        return bool(await connection.fetchval("SELECT pg_backend_pid()") != connection.get_server_pid())
    finally:
        await connection.close()


async def _set_codecs(connection: Any) -> None:
    await connection.set_type_codec("json", schema="pg_catalog", format="binary", encoder=_json.encode, decoder=bytes)
    await connection.set_type_codec(  # in binary, jsonb is a version byte and then the text
        "jsonb",
        schema="pg_catalog",
        format="binary",
        encoder=lambda value: b"\x01" + _json.encode(value),
        decoder=lambda data: data[1:],
    )


async def _set_up_session(connection: Any) -> None:
    await _set_codecs(connection)
    await connection.execute(_SESSION)


async def _keep_session(_connection: object) -> None:
    """In place of asyncpg's reset, which would cost a round trip and undo `_SESSION`."""
