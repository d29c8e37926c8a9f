"""Real Postgres and Redis for tests: the embedded ones, or the system's, with or without PgBouncer."""

import asyncio
import itertools
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import asyncpg
import redis

from services.cli.embedded import Postgres, Valkey, free_port
from shared.migrations import migrate
from shared.postgres.database import open_pool

PASSWORD = "test-store-password"


def wait_until(condition, timeout_s=30, what="the condition"):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Stores:
    def __init__(self, postgres, valkey, pooler_port=None):
        self.postgres, self.valkey, self._pooler_port = postgres, valkey, pooler_port
        self._numbers = itertools.count()

    async def create_database(self, *, migrated=True):
        name = f"test_{next(self._numbers)}"
        await self.execute(f"CREATE DATABASE {name} {'TEMPLATE migrated' if migrated else ''}")
        if migrated:  # a copy would pass for the same installation
            await self.execute("UPDATE installation SET id = gen_random_uuid()", name)
        url = self.postgres.url(name)
        return url.replace(f":{self.postgres.port}/", f":{self._pooler_port}/") if self._pooler_port else url

    def empty_redis(self, number=0):
        """The URL of a Redis database that no installation has yet."""
        with redis.Redis.from_url(self.valkey.url(number)) as client:
            client.flushdb()
        return self.valkey.url(number)

    async def drop_database(self, url):
        await self.execute(f"DROP DATABASE {url.rpartition('/')[2].partition('?')[0]} (FORCE)")

    async def execute(self, statement, database="postgres"):
        connection = await asyncpg.connect(self.postgres.url(database))
        try:
            await connection.execute(statement)
        finally:
            await connection.close()

    async def _make_template(self):
        await self.execute("CREATE DATABASE migrated")
        async with open_pool(self.postgres.url("migrated")) as pool:
            await migrate(pool)


@contextmanager
def open_stores(kind="embedded", *postgres_settings):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="creditd-")))
        system = kind != "embedded"
        binaries = min(Path("/usr/lib/postgresql").glob("*/bin")) if system else None
        postgres = stack.enter_context(Postgres(folder / "postgres", PASSWORD, binaries, *postgres_settings))
        valkey = stack.enter_context(
            Valkey(folder / "valkey", PASSWORD, shutil.which("redis-server") if system else None)
        )
        stores = Stores(postgres, valkey, stack.enter_context(_pgbouncer(postgres)) if kind == "pgbouncer" else None)
        with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
            runner.run(stores._make_template())
        yield stores


@contextmanager
def _pgbouncer(postgres):
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="creditd-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "users").write_text(f'"creditd" "{PASSWORD}"\n"billing" "billing"\n')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            f"auth_type = scram-sha-256\nauth_file = {folder / 'users'}\npool_mode = transaction\n"
            "default_pool_size = 5\nserver_round_robin = 1\n"  # so that a client keeps changing server connection
        )
        binary = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
        user = ["--user", "nobody"] if os.geteuid() == 0 else []
        with subprocess.Popen([binary, "--quiet", *user, folder / "pgbouncer.ini"]) as process:
            try:
                wait_until(lambda: is_listening(port), what="PgBouncer")
                yield port
            finally:
                process.kill()
