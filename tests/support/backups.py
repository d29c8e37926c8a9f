"""A backup of a test's database, restored under processes that keep running. Redis and Stripe are left as they are."""

from uuid import uuid4

_TABLES = """
SELECT table_name, string_agg(quote_ident(column_name), ', ') FROM information_schema.columns
WHERE table_schema = 'public' AND is_generated = 'NEVER'
    AND table_name IN (SELECT tablename FROM pg_tables WHERE schemaname = 'public')
GROUP BY 1 ORDER BY 1
"""
_SEQUENCES = "SELECT sequencename, last_value FROM pg_sequences WHERE schemaname = 'public'"


class Backup:
    def __init__(self, world, schema, tables, sequences):
        self._world, self._schema, self._tables, self._sequences = world, schema, tables, sequences

    @classmethod
    async def of(cls, world):
        pool, schema = world.pool, f"backup_{uuid4().hex}"
        tables = await pool.fetch(_TABLES)
        copies = "".join(f"CREATE TABLE {schema}.{name} AS TABLE {name};" for name, _ in tables)
        await pool.execute(f"BEGIN ISOLATION LEVEL REPEATABLE READ; CREATE SCHEMA {schema}; {copies} COMMIT")
        return cls(world, schema, tables, await pool.fetch(_SEQUENCES))

    async def restore(self, *, losing_redis=False):
        statements = [
            f"DELETE FROM {name}; INSERT INTO {name} ({columns}) OVERRIDING SYSTEM VALUE "
            f"SELECT {columns} FROM {self._schema}.{name};"
            for name, columns in self._tables
        ]
        statements += [f"SELECT setval('{name}', {last or 1}, {last is not None});" for name, last in self._sequences]
        runtime = self._world.runtime
        if losing_redis:  # first, so that no process sees Redis's mark beside the backup's
            await self._forget(runtime)
        await runtime.pool.execute(f"BEGIN; SET LOCAL session_replication_role = replica; {''.join(statements)} COMMIT")
        if losing_redis:
            await self._forget(runtime)

    async def _forget(self, runtime):
        for key in await runtime.redis.keys(f"creditd:*:{runtime.installation}"):
            await runtime.redis.delete(key)


async def contents(pool, *, but=()):
    """Every row of the database, to compare with another time's."""
    return {
        name: sorted(row[0] for row in await pool.fetch(f"SELECT t::text FROM {name} AS t"))
        for name, _ in await pool.fetch(_TABLES)
        if name not in but
    }
