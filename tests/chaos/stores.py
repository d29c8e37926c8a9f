"""The stores of a chaos run: Postgres with a synchronous standby, and Redis with a replica under Sentinel."""

import asyncio
import os
import shutil
import subprocess
from contextlib import ExitStack, asynccontextmanager

from services.cli.embedded import Postgres
from tests.chaos.disk import small_disk
from tests.support.replicas import SERVICE, Node, Standby, configure, crash, sql, watched_redis, with_hosts
from tests.support.stores import PASSWORD
from tests.support.world import eventually

PATIENT_MS = 600_000  # a Redis failover can lose events, so Sentinel starts one only when the run wants it
_POSTGRES = ("max_wal_size=128MB", "wal_keep_size=128MB", "wal_retrieve_retry_interval=200ms")


class OnDisk:
    """Keeps a store's data on a small disk, if there is one, and its log off it."""

    def on(self, disk):
        self.disk = disk
        if disk:
            self.folder = disk.folder / "data"
            self._data = str(self.folder)
            self._descriptors.append(disk.descriptor)
        return self


class FirstPostgres(OnDisk, Postgres):
    pass


class PostgresStandby(OnDisk, Standby):
    pass


class RedisNode(OnDisk, Node):
    def start(self):
        self._prepare()  # Sentinel has it save its folder's path, which leads nowhere outside the disk's namespace
        super().start()


class ReplicatedStores:
    def __init__(self, stack, folder, postgres_mb):
        self._stack, self._backup = stack, folder / "backup"
        sizes_mb = (postgres_mb, postgres_mb, 256, 256)
        disks = [stack.enter_context(small_disk(folder / f"disk-{n}", mb)) for n, mb in enumerate(sizes_mb)]
        self.has_disks = all(disks)
        self.postgres = self._keep(FirstPostgres(folder / "postgres", PASSWORD, None, *_POSTGRES).on(disks[0]))
        self.standby = self._keep(PostgresStandby(folder / "standby", self.postgres, *_POSTGRES).on(disks[1]))

        def make_node(*arguments):
            return RedisNode(*arguments).on(disks.pop())

        self.watched = stack.enter_context(watched_redis(folder, down_after_ms=PATIENT_MS, make_node=make_node))
        self.database_url = with_hosts(self.postgres.url(), self.postgres, self.standby)
        self.redis_url = self.watched.url()

    def _keep(self, store):
        return self._stack.enter_context(store)

    @property
    def redis(self):
        return self.watched.primary()

    async def promote_standby(self):
        crash(self.postgres)
        await self.standby.promote()
        self.postgres, self.standby = self.standby, self.postgres

    async def replace_standby(self):
        """The former primary comes back as a copy of the new one, at its old address."""
        old = self.standby
        shutil.rmtree(old.folder)
        new = PostgresStandby(old.log.with_suffix(""), self.postgres, *_POSTGRES).on(old.disk)
        new.port = old.port
        self.standby = self._keep(new)
        await new.make_synchronous(self.postgres)

    async def cut_standby_off(self):
        """The primary goes on without it, so that promoting it loses every write from now on."""

        async def is_alone():
            return not await sql(self.postgres, "SELECT count(*) FROM pg_stat_replication")

        await configure(self.postgres, "synchronous_standby_names", "")
        await configure(self.standby, "primary_conninfo", "")
        await eventually(is_alone)

    async def back_up(self):
        options = [f"--pgdata={self._backup}", "--checkpoint=fast", "--no-sync", f"--dbname={self.postgres.url()}"]
        await asyncio.to_thread(subprocess.run, [self.postgres.binaries / "pg_basebackup", *options], check=True)
        (self._backup / "postgresql.auto.conf").write_text("")  # or it would wait for a standby

    async def restore(self, meanwhile=None):
        """Both servers are lost, and the primary starts again from the backup. The standby is left to be replaced."""
        crash(self.standby)
        crash(self.postgres)
        if meanwhile:
            await meanwhile()
        await asyncio.to_thread(self._put_backup_in, self.postgres.folder)
        self.postgres.start()

    def _put_backup_in(self, folder):
        owner = folder.stat()
        for path in folder.iterdir():  # the folder stays, as Postgres may reach it through an open descriptor
            (shutil.rmtree if path.is_dir() else os.unlink)(path)
        shutil.copytree(self._backup, folder, dirs_exist_ok=True)
        shutil.rmtree(self._backup)
        for path in folder.rglob("*"):
            os.chown(path, owner.st_uid, owner.st_gid)

    async def fail_redis_over(self):
        """Returns the former primary, which is dead."""
        await eventually(self.watched.can_fail_over, 60)
        crash(old := self.redis)
        self._give_sentinels(patience_ms=1000)
        await eventually(lambda: self.redis is not old, 60)
        return old

    def bring_back_as_replica(self, node):
        self._give_sentinels(patience_ms=PATIENT_MS)
        node.start()
        node.ask("REPLICAOF", "127.0.0.1", self.redis.port)

    def _give_sentinels(self, patience_ms):
        for sentinel in self.watched.sentinels:
            sentinel.ask("SENTINEL", "SET", SERVICE, "down-after-milliseconds", patience_ms)

    def restart_what_died(self):
        for store in (self.postgres, *self.watched.nodes):
            if store.process.poll() is not None:
                store.start()


@asynccontextmanager
async def open_replicated_stores(folder, postgres_mb):
    with ExitStack() as stack:
        stores = ReplicatedStores(stack, folder, postgres_mb)
        await stores.standby.make_synchronous(stores.postgres)
        yield stores
