"""The far end of `Release.pipeline`. It runs on a release's code, so it may use only what every release has."""

import asyncio
import json
import sys
import traceback
from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta

import uvicorn
from msgspec.structs import replace
from shared.clock import Clock
from shared.events.delivery import Delivery
from shared.logs import configure_logging
from shared.settings import settings_from
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from shared.events import pipeline
from shared.events.settle import release_months
from shared.runtime import open_runtime

MAX_SWEEPS = 1000


class SetClock(Clock):
    moment = None

    def now(self):
        return self.moment


class Applier:
    def __init__(self):
        self.clock, self.turn, self.stack = SetClock(), asyncio.Lock(), AsyncExitStack()
        self.settings = self.runtime = None

    async def serve(self, request):
        try:
            async with self.turn:
                await self.apply(**await request.json())
        except Exception:
            return PlainTextResponse(traceback.format_exc(), 500)
        return Response(status_code=204)

    async def apply(self, env, batches, now, skip_waits):
        self.clock.moment = datetime.fromisoformat(now)
        await self.connect(env)
        for batch in batches:
            await pipeline.process(self.runtime, [delivery_of(event) for event in batch])
            await self.sweep()
        if skip_waits:
            await self.runtime.pool.execute("UPDATE events SET retry_at = 'epoch' WHERE status = 'waiting'")
        await self.sweep()

    async def connect(self, env):
        """Connections are kept for as long as the settings and the catalog stay the same."""
        with settings_from(env) as read:
            settings = read.core()
        if settings != self.settings:
            self.settings = None
            await self.stack.aclose()
            self.runtime = await self.stack.enter_async_context(open_runtime(settings, self.clock))
            self.settings = settings

    async def sweep(self):
        for _ in range(MAX_SWEEPS):
            if not (await pipeline.retry_due(self.runtime) or await release_months(self.runtime)):
                return
        raise RuntimeError(f"work is still due after {MAX_SWEEPS} sweeps")


def delivery_of(event):
    # Stripe is asked about an event only once it is a second old.
    delivery = Delivery.of(event["id"], event["type"], json.dumps(event).encode())
    return replace(delivery, received_at=datetime.now(UTC) - timedelta(seconds=1))


if __name__ == "__main__":
    configure_logging("warning", "json")
    routes = [Route("/readyz", Response()), Route("/apply", Applier().serve, methods=["POST"])]
    uvicorn.run(Starlette(routes=routes), host="127.0.0.1", port=int(sys.argv[1]), log_config=None)
