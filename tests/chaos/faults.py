"""The faults. Each checks what must go on meanwhile, and ends with everything running again."""

import asyncio
import re
import signal
import time
from collections import Counter, defaultdict
from contextvars import ContextVar

import psutil

from shared.inbox.queue import LEASE_S
from tests.chaos.load import ACCOUNTS
from tests.support.replicas import crash, frozen
from tests.support.world import eventually

_striking = ContextVar("striking")


class Faults:
    def __init__(self, rig, random, outage_s, stall_s):
        self.rig, self.stores, self.load = rig, rig.stores, rig.load
        self.random, self.outage_s, self.stall_s = random, outage_s, stall_s
        self.inflicted, self.recovery_s = Counter(), defaultdict(float)
        self.overlapping = 0

    async def inflict(self, *faults):
        """Several strike within a moment of each other, and so overlap."""

        async def strike(name, fault, delay_s):
            await asyncio.sleep(delay_s)
            _striking.set(name)
            await fault()
            self.inflicted[name] += 1

        names = [fault.__name__.replace("_", " ") for fault in faults]
        self.rig.say(f"{' and '.join(names)}, after {len(self.load.used)} events, {await self.rig.backlog()} queued")
        delays_s = (self.random.uniform(0, 0.5) * (len(faults) > 1) for _ in faults)
        await asyncio.gather(*map(strike, names, faults, delays_s))
        self.overlapping += len(faults) * (len(faults) > 1)

    @property
    def _name(self):
        return _striking.get()

    async def _recover(self):
        """From the moment that the store serves again, until every process is ready and each API has spent."""
        started = time.monotonic()
        await eventually(self.rig.is_ready, 60)
        await asyncio.gather(*(self.load.spend(ACCOUNTS[1], 1, [api]) for api in self.rig.apis))
        self.recovery_s[self._name] = max(self.recovery_s[self._name], time.monotonic() - started)

    async def _for(self, seconds, step):
        ends_at = time.monotonic() + seconds
        while time.monotonic() < ends_at:
            await step()
            await asyncio.sleep(0.5)

    # Processes

    async def _kill_one(self, processes):
        process = processes[self.inflicted[self._name] % len(processes)]
        process.end(signal.SIGKILL)
        await asyncio.to_thread(process.start().ready)

    async def kill_worker(self):
        await self._kill_one(self.rig.workers)

    async def kill_receiver(self):
        await self._kill_one(self.rig.receivers)

    async def kill_api(self):
        await self._kill_one(self.rig.apis)

    async def freeze_worker(self):
        """Preferably inside a transaction, so that it holds locks as well as a lease."""
        worker = self.rig.workers[0].popen
        open_transactions = "SELECT array_agg(client_port) FROM pg_stat_activity WHERE backend_xid IS NOT NULL"
        async with self.rig.database() as pool:
            for _ in range(300):
                worker.send_signal(signal.SIGSTOP)
                ports = {connection.laddr.port for connection in psutil.Process(worker.pid).net_connections()}
                if ports & set(await pool.fetchval(open_transactions) or ()):
                    self.rig.say("  (inside a transaction)")
                    break
                worker.send_signal(signal.SIGCONT)
                await asyncio.sleep(0.007)
        worker.send_signal(signal.SIGSTOP)
        await asyncio.sleep(LEASE_S + 3)
        worker.send_signal(signal.SIGCONT)

    # Stores

    async def _crash(self, store, meanwhile):
        crash(store)
        await meanwhile
        store.start()  # on this thread, as a store stops with the thread that started it
        await self._recover()

    async def _take_webhooks(self, seconds):
        async def deliver():
            delivered = self.rig.courier.delivered
            await self.load.bill(10)
            await eventually(lambda: self.rig.courier.delivered > delivered)

        refusals = self.rig.logged("webhook refused", self.rig.receivers)
        await self._for(seconds, deliver)
        assert self.rig.logged("webhook refused", self.rig.receivers) == refusals

    async def _spend_unhindered(self, accounts):
        """Returns how long the slowest took."""

        async def spend(api):
            started = time.monotonic()
            assert await self.load.spend(self.random.choice(accounts), 1, [api]) == 0, "a spend was refused"
            return time.monotonic() - started

        return max(await asyncio.gather(*map(spend, self.rig.apis * 4)))

    async def kill_redis(self):
        await self._crash(self.stores.redis, asyncio.sleep(1))

    async def kill_postgres(self):
        await self._crash(self.stores.postgres, asyncio.sleep(1))

    async def keep_postgres_down(self):
        await self._crash(self.stores.postgres, self._take_webhooks(self.outage_s))

    async def freeze_postgres(self):
        with frozen(self.stores.postgres):
            await self._take_webhooks(self.stall_s)
        await self._recover()

    async def freeze_redis(self):
        with frozen(self.stores.redis):
            await self._for(self.stall_s, lambda: self.load.spend(self.random.choice(ACCOUNTS), 1, self.rig.apis))
        await self._recover()

    async def promote_standby(self):
        await self.stores.promote_standby()
        await self._recover()
        await self.stores.replace_standby()

    async def fail_redis_over(self):
        old = await self.stores.fail_redis_over()
        await self._recover()
        self.stores.bring_back_as_replica(old)

    async def _fill_disk(self, store):
        """Until the store has met the end of it, which may kill it. It is started again once there is room."""

        def refusals():
            return len(re.findall("No space left on device|Short write", store.log.read_text()))

        async def write():
            top_up()
            await self.load.bill(10)
            return refusals() > before

        before = refusals()
        with store.disk.full() as top_up:
            await eventually(write, 60)
            await self._for(self.stall_s / 3, write)
        await asyncio.sleep(1)  # in which one that is dying ends
        self.rig.say(f"  (ENOSPC; the store {'lived' if store.process.poll() is None else 'exited'})")
        self.stores.restart_what_died()
        await self._recover()

    async def fill_postgres_disk(self):
        await self._fill_disk(self.stores.postgres)

    async def fill_redis_disk(self):
        await self._fill_disk(self.stores.redis)

    async def lock_account(self):
        """Other accounts must go on buying and spending, and this one's work be done afterwards."""
        locked, *others = ACCOUNTS
        applied, waits_s = "SELECT status = 'applied' FROM events WHERE id = $1", []

        async def spend():
            waits_s.append(await self._spend_unhindered(others))

        async with self.rig.database() as pool:
            opening = self.load.buy(locked)
            await eventually(lambda: pool.fetchval(applied, opening), 90)  # so that it has a row, and no backlog
            async with pool.acquire() as connection, connection.transaction():
                await connection.execute("SELECT FROM accounts WHERE id = $1 FOR UPDATE", locked, timeout=60)
                held_up = [asyncio.create_task(self.load.spend(locked, 1, [api])) for api in self.rig.apis]
                _, purchase = self.load.buy(locked), self.load.buy(others[0])
                await self._for(self.stall_s, spend)
                await eventually(lambda: pool.fetchval(applied, purchase), 60)
                assert not any(each.done() for each in held_up)
        self.rig.say(f"  (of {8 * len(waits_s)} spends by others, the slowest took {max(waits_s):.2f} s)")
        await asyncio.gather(*held_up)

    async def wipe_redis(self):
        for worker in self.rig.workers:
            worker.popen.send_signal(signal.SIGSTOP)
        await self.load.bill(min(max(100, len(self.load.used) // 50), 1000))
        await self.rig.courier.drained()
        self.rig.say(f"  ({await self.rig.backlog()} acknowledged events are gone)")
        await self.rig.redis.flushdb()
        for worker in self.rig.workers:
            worker.popen.send_signal(signal.SIGCONT)
