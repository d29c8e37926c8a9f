"""One contender's processes on a database of their own, for the length of one group."""

import asyncio
import itertools
import shutil
import subprocess
import sys
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import asyncpg

from services.cli.embedded import free_port
from shared.admin.audit import audit
from shared.identity.keys import create_key
from shared.postgres.database import open_pool
from tests.benchmarks import rivals
from tests.support.billing import environment
from tests.support.cluster import Cluster

SYNC_ENGINE = "@supabase/stripe-sync-engine@0.48.5"
MILLION = 10**6
ACCOUNTS = 1000
TOTAL = "SELECT coalesce(sum(balance), 0) FROM accounts"

# Every entry is a bonus whose grant is still open, which is the hardest history to spend from.
_SEED = """
WITH wanted AS (SELECT * FROM unnest($1::text[], $2::int[]) AS wanted (account, size)),
numbered AS (
    SELECT account, n, (lpad(to_hex(n), 12, '0') || '7000' || '8' || left(md5(account), 15))::uuid AS id, size
    FROM wanted, generate_series(1, size) AS n
),
posted AS (
    INSERT INTO entries (account, id, type, amount, balance_after, deficit_after, description, created_at)
    SELECT account, id, 'bonus', $3::bigint, n * $3::bigint, 0, 'Seeded', now() FROM numbered ORDER BY n
),
granted AS (
    INSERT INTO grants (id, account, kind, amount, remaining, lapsed)
    SELECT id, account, 'bonus', $3, $3, 0 FROM numbered ORDER BY n
)
INSERT INTO accounts (id, balance, entry_counts, last_entry)
SELECT account, size * $3, jsonb_build_object('bonus', size), id FROM numbered WHERE n = size
"""


class Rig:
    def __init__(self, cluster, pool):
        self.cluster, self.pool = cluster, pool

    def creditd(self, *roles):
        return [process.ready() for process in [self.cluster.start(role) for role in roles]]

    async def rival(self, *, worker=False):
        await self.pool.execute(rivals.SCHEMA)
        if worker:
            self.cluster.run([sys.executable, rivals.__file__, "worker"], "rival-worker")
        return self.rival_server()

    def rival_server(self):
        return self.cluster.run([sys.executable, rivals.__file__, "web", "{port}"], "rival").ready()

    async def sync_engine(self, modules):
        with suppress(asyncpg.DuplicateObjectError):
            await self.pool.execute("CREATE ROLE postgres")  # which its migrations take for granted
        command = ["node", Path(__file__).with_name("sync_engine.cjs"), "{port}"]
        return self.cluster.run(command, "sync-engine", NODE_PATH=str(modules)).ready()

    async def key(self, role):
        return (await create_key(self.pool, "cdk_", role))[1]

    async def seed(self, entries_by_account, credits):
        await self.pool.execute(
            _SEED, list(entries_by_account), list(entries_by_account.values()), credits * MILLION, timeout=600
        )
        await self.pool.execute("VACUUM ANALYZE", timeout=600)

    async def funded(self, *, ours=True):
        """A server whose accounts have a million credits each, and a service key."""
        names = [f"user:u{n}" for n in range(ACCOUNTS + 1)]
        if ours:
            await self.seed(dict.fromkeys(names, 1), MILLION)
            return self.creditd("api")[0], await self.key("service")
        server = await self.rival()
        await self.pool.execute("INSERT INTO accounts SELECT unnest($1::text[]), $2", names, MILLION * MILLION)
        await self.pool.execute("ANALYZE accounts")
        return server, "unused"

    async def bytes_stored(self):
        return await self.pool.fetchval("SELECT sum(pg_total_relation_size(relid))::bigint FROM pg_stat_user_tables")

    async def reaches(self, query, value, pause_s=0.02):
        """The moment at which a query first gives the value."""
        deadline = time.perf_counter() + 600
        while await self.pool.fetchval(query) != value:
            assert time.perf_counter() < deadline, f"{query} never gave {value}"
            await asyncio.sleep(pause_s)
        return time.perf_counter()

    async def balances(self):
        return {
            account: balance // MILLION
            for account, balance in await self.pool.fetch("SELECT id, balance FROM accounts")
        }


_redis_databases = itertools.cycle(range(4))


@asynccontextmanager
async def open_rig(stores, folder, *, ours=True, release=None):
    """A run of ours counts only if the audit is clean afterwards. With `release`, its code runs in place of today's."""
    url, redis_url = await stores.create_database(migrated=ours), stores.empty_redis(next(_redis_databases))
    await stores.execute("CHECKPOINT")  # so that no run pays for the writes of the one before
    no_stripe = f"http://127.0.0.1:{free_port()}"
    async with open_pool(url) as pool:
        with (release.cluster if release else Cluster)(environment(url, redis_url, no_stripe), folder) as cluster:
            yield Rig(cluster, pool)
        assert not ours or (await audit(pool)).ok
    await stores.drop_database(url)


def install_sync_engine(folder):
    """Its node_modules, or None without Node."""
    if not (shutil.which("node") and shutil.which("npm")):
        return None
    command = [
        "npm",
        "install",
        "--silent",
        "--no-audit",
        "--no-fund",
        "--ignore-scripts",
        "--prefix",
        folder,
        SYNC_ENGINE,
        "stripe",
    ]
    subprocess.run(command, check=True)
    return Path(folder, "node_modules")
