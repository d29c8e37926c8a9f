import asyncio
import json
from contextlib import AsyncExitStack, suppress

import pytest

from services.http import server


class Wire:
    """A client that sends any bytes, at any pace."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    def send(self, data):
        self.writer.write(data)
        return self

    async def answer(self):
        """The status, and the code if it is a problem."""
        async with asyncio.timeout(20):
            head = await self.reader.readuntil(b"\r\n\r\n")
            body = await self.reader.readexactly(int(head.lower().partition(b"content-length:")[2].split()[0]))
        return int(head[9:12]), json.loads(body)["code"] if b"application/problem+json" in head else None

    async def rest(self):
        """All that comes until the connection ends."""
        with suppress(ConnectionError):
            return await asyncio.wait_for(self.reader.read(), 20)
        return b""

    async def hang_up(self):
        if not self.writer.is_closing():
            self.writer.transport.abort()
        with suppress(OSError):
            await self.writer.wait_closed()


@pytest.fixture
async def dial(monkeypatch):
    monkeypatch.setattr(server, "_TICKS_PER_CHECK", 1)
    async with AsyncExitStack() as stack:

        async def connect(url):
            reader, writer = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))
            wire = Wire(reader, writer)
            stack.push_async_callback(wire.hang_up)
            return wire

        yield connect
