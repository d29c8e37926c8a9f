"""The schema, as numbered SQL files that are applied in order and never edited once released."""

import asyncio
import re
from contextlib import suppress
from importlib.resources import files

import asyncpg

from shared.core.errors import ConfigError
from shared.postgres.database import OWN_SCHEMA_BEHIND_POOLER, Reader
from shared.postgres.pool import Pool

_SCRIPTS = sorted((f for f in files(__name__).iterdir() if f.name.endswith(".sql")), key=lambda f: f.name)
LATEST = len(_SCRIPTS)

_LOCK = 0x63726564_69746400  # "creditd"
_TIMEOUT_S = 3600
_TRIES, _LOCK_WAIT_MS, _PAUSE_S = 15, 3000, 1
_CLASHES = (asyncpg.DuplicateTableError, asyncpg.DuplicateObjectError, asyncpg.DuplicateFunctionError)


async def migrate(pool: Pool) -> list[str]:
    """Apply what is pending, all or nothing, and return the names. Concurrent runs take turns.

    Requests queue behind a migration that waits for a table, so it waits briefly, lets them through, and tries again.
    """
    for _ in range(_TRIES):
        # Running processes lock the same tables in other orders.
        with suppress(asyncpg.DeadlockDetectedError, asyncpg.LockNotAvailableError):
            return await _apply_pending(pool)
        await asyncio.sleep(_PAUSE_S)
    raise ConfigError(
        "Nothing was migrated, as other sessions keep creditd's tables in use. "
        "Run `creditd migrate` again once any backup, audit or open transaction has ended."
    )


async def _apply_pending(pool: Pool) -> list[str]:
    async with pool.acquire() as connection, connection.transaction(isolation="read_committed"):
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _LOCK, timeout=_TIMEOUT_S)
        await connection.execute(f"SET LOCAL lock_timeout = {_LOCK_WAIT_MS}")
        await _require_namespace(connection)
        pooled = await connection.fetchval("SELECT pg_backend_pid()") != connection.get_server_pid()
        await connection.execute("""
            CREATE TABLE IF NOT EXISTS creditd_migrations (
                version integer PRIMARY KEY,
                applied_at timestamptz NOT NULL DEFAULT now()
            )""")
        applied: int = await connection.fetchval("SELECT count(*) FROM creditd_migrations")
        for version, script in enumerate(_SCRIPTS[applied:], start=applied + 1):
            try:
                await connection.execute(script.read_text(encoding="utf-8"), timeout=_TIMEOUT_S)
            except _CLASHES as error:
                raise _clash(error, installed=applied > 0, pooled=pooled) from None
            await connection.execute("INSERT INTO creditd_migrations (version) VALUES ($1)", version)
    return [script.name for script in _SCRIPTS[applied:]]


def _clash(error: asyncpg.PostgresError, *, installed: bool, pooled: bool) -> ConfigError:
    cause = f"A name that creditd needs is taken ({error.args[0]})."
    if installed:  # a new schema would leave its data behind
        return ConfigError(f"{cause} Rename that object or move it to another schema, and run `creditd migrate` again.")
    direct = (
        "run `CREATE SCHEMA creditd`, and add `?schema=creditd` to DATABASE_URL (`&schema=creditd` if it has a `?`)"
    )
    return ConfigError(f"{cause} Use a schema of its own: {OWN_SCHEMA_BEHIND_POOLER if pooled else direct}.")


async def _require_namespace(reader: Reader) -> None:
    [(found, path, role)] = await reader.fetch(
        "SELECT current_schema(), current_setting('search_path'), quote_ident(current_user)"
    )
    if found is None:
        name = path.rpartition('"$user",')[2].split(",")[0].strip()
        name = name if re.fullmatch(r'\w+|".*"', name) else f'"{name.lower()}"'
        raise ConfigError(
            f"DATABASE_URL leads to the schema {name}, which does not exist or is closed to its role: "
            f"run `CREATE SCHEMA {name} AUTHORIZATION {role}`, and then `creditd migrate`."
        )


async def require_schema(pool: Pool) -> None:
    """Refuse a schema that is too old. A newer one is fine, so that `migrate` can run ahead of a rollout."""
    version = 0
    if await pool.fetchval("SELECT to_regclass('creditd_migrations') IS NOT NULL"):
        version = await pool.fetchval("SELECT count(*) FROM creditd_migrations")
    if version < LATEST:
        await _require_namespace(pool)
        raise ConfigError(
            f"The database's schema is at version {version} and this release needs {LATEST}: run `creditd migrate`."
        )
