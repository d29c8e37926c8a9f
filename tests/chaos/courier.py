"""The sandbox's courier on a bare HTTP client. With an ordinary one, it would take more CPU than creditd does."""

import asyncio
import itertools

import msgspec

from services.receiver.webhook import WEBHOOK_PATH
from services.sandbox import Courier, Faults, sign
from shared.gateway.event_types import EVENT_TYPES
from tests.benchmarks.load import request
from tests.support.billing import WEBHOOK_SECRET

_RETRY_DELAYS_S = (0.2, 0.5, 1, 2, *[3] * 200)


class Balancing(Courier):
    """Opens each new connection to the next receiver. Of types that creditd does not use, it sends one in ten."""

    def __init__(self, stripe, receivers):
        super().__init__(stripe, "the receivers", WEBHOOK_SECRET, concurrency=32, retry_delays_s=_RETRY_DELAYS_S)
        self.faults = Faults(duplicate=0.1, reorder=0.3, delay=0.05)
        self._receivers, self._idle, self.sent = itertools.cycle(receivers), [], 0

    @property
    def behind(self):
        return len(self._queue)

    def _accept(self, event):
        if event["type"] in EVENT_TYPES or self._random.random() < 0.1:
            self.sent += 1
            super()._accept(event)

    async def _send(self, _client, event, _url, secret):
        body, writer = msgspec.json.format(msgspec.json.encode(event)), None
        try:
            async with asyncio.timeout(10):
                link = (
                    self._idle.pop()
                    if self._idle
                    else await asyncio.open_connection("127.0.0.1", next(self._receivers).port)
                )
                reader, writer = link
                writer.write(request("POST", WEBHOOK_PATH, {"Stripe-Signature": sign(body, secret)}, body))
                head = await reader.readuntil(b"\r\n\r\n")
                await reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
            self._idle.append(link)
            writer = None
            return head[9:12] == b"200"
        except (OSError, asyncio.IncompleteReadError):
            return False
        finally:
            if writer:
                writer.close()

    def close(self):
        for _, writer in self._idle:
            writer.close()
