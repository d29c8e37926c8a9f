"""A load generator that does next to nothing itself: ready-made requests over kept-alive connections."""

import asyncio
import itertools
import json
import statistics
import time
from collections import Counter
from dataclasses import dataclass, field

CONNECTIONS = 32


def request(method, path, headers=None, body=b""):
    lines = [
        f"{method} {path} HTTP/1.1",
        "Host: bench",
        *(f"{name}: {value}" for name, value in (headers or {}).items()),
    ]
    if body:
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        lines += ["Content-Type: application/json", f"Content-Length: {len(body)}"]
    return "\r\n".join([*lines, "", ""]).encode() + body


@dataclass
class Result:
    started: float = field(default_factory=time.perf_counter)
    ended: float = 0
    latencies: list = field(default_factory=list)
    statuses: Counter = field(default_factory=Counter)
    last_body: bytes = b""

    @property
    def rate(self):
        return len(self.latencies) / (self.ended - self.started)

    def percentile_ms(self, percent):
        return statistics.quantiles(self.latencies, n=100, method="inclusive")[percent - 1] * 1000

    def figures(self):
        return {"rate": self.rate, "p50": self.percentile_ms(50), "p99": self.percentile_ms(99)}


class _Client(asyncio.Protocol):
    """Sends its next request as soon as the last is answered."""

    def __init__(self, requests, result, then):
        self.requests, self.result, self.then, self.buffer = requests, result, then, b""
        self.done = asyncio.get_running_loop().create_future()

    def connection_made(self, transport):
        self.transport = transport
        self._send()

    def _send(self, sequel=None):
        if (data := sequel or next(self.requests, None)) is None:
            self.transport.close()
        else:
            self.sent_at = time.perf_counter()
            self.transport.write(data)

    def data_received(self, data):
        self.buffer += data
        head, whole, body = self.buffer.partition(b"\r\n\r\n")
        if whole and len(body) >= int(head.lower().partition(b"content-length:")[2].split(None, 1)[0]):
            result = self.result
            result.ended, result.last_body, self.buffer = time.perf_counter(), body, b""
            result.latencies.append(result.ended - self.sent_at)
            result.statuses[head[9:12]] += 1
            self._send(self.then and self.then(head[9:12] + body))

    def connection_lost(self, _error):
        self.done.set_result(None)


async def send(port, requests, connections=CONNECTIONS, then=None):
    """Every request must succeed. From an answer's status and body, `then` may make that connection's next request.

    Given a list of ports, the connections are shared evenly among them.
    """
    loop, result, requests = asyncio.get_running_loop(), Result(), iter(requests)
    ports = itertools.cycle(port if isinstance(port, list) else [port])
    clients = [
        (await loop.create_connection(lambda: _Client(requests, result, then), "127.0.0.1", next(ports)))[1]
        for _ in range(connections)
    ]
    await asyncio.wait_for(asyncio.gather(*(client.done for client in clients)), 600)
    assert (set(result.statuses) - {b"200", b"201"}, next(requests, None)) == (set(), None), (
        result.statuses,
        result.last_body,
    )
    return result
