"""An app's backend, which takes notifications only if the `standardwebhooks` library verifies them."""

import base64
import json
from contextlib import asynccontextmanager

from standardwebhooks import Webhook
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from services.process.lifecycle import in_background, listen, serving
from shared.config.settings import NotifySettings
from shared.notifications.sender import Sender

SECRET = "whsec_" + base64.b64encode(b"a secret for notifications' tests").decode()
NOWHERE = {"CREDITD_NOTIFY_URL": "http://127.0.0.1:1/hook?token=hunter2", "CREDITD_NOTIFY_SECRET": SECRET}


class Backend:
    def __init__(self, url):
        self.url = url
        self.requests = []  # headers and body
        self.asked = 0
        self.taken = {}  # by id
        self.answer = None  # may be set to an async function from a notification to a response, or to None for 204

    async def __call__(self, scope, receive, send):
        request = Request(scope, receive)
        try:
            self.requests.append((headers := dict(request.headers), body := await request.body()))
        except ClientDisconnect:
            return
        self.asked += 1
        notification = Webhook(SECRET).verify(body, headers)
        response = (self.answer and await self.answer(notification, request)) or Response(status_code=204)
        if 200 <= response.status_code < 300:
            assert self.taken.setdefault(headers["webhook-id"], notification) == notification
        await response(scope, receive, send)

    def sender(self, pool, *secrets):
        sender = Sender(pool, NotifySettings(self.url, secrets or (SECRET,)))
        return in_background(sender.work(), sender.stop)


@asynccontextmanager
async def open_backend():
    with listen("127.0.0.1", 0) as sock:
        backend = Backend(f"http://127.0.0.1:{sock.getsockname()[1]}/hook")
        async with serving(backend, sock):
            yield backend


async def refuse(_notification, _request):
    return Response(status_code=500)


async def hang(_notification, request):
    await request.receive()  # returns when the caller hangs up
    return Response(status_code=500)


async def told(world, prefix=""):
    """The bodies in the outbox since the last call, in the order of each account's sequence."""
    rows = await world.pool.fetch(
        "WITH gone AS (DELETE FROM notifications RETURNING *) SELECT body FROM gone ORDER BY account, sequence"
    )
    return [body for row in rows if (body := json.loads(row[0]))["type"].startswith(prefix)]


async def types_told(world, prefix=""):
    return [body["type"] for body in await told(world, prefix)]
