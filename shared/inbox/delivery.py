"""A Stripe event as it is queued and stored. Its body is compressed once, on arrival, to about a quarter the size."""

from datetime import UTC, datetime
from typing import Self

import zstandard
from msgspec import Struct

_compress = zstandard.ZstdCompressor(level=1).compress
_decompress = zstandard.ZstdDecompressor().decompress


class Delivery(Struct, frozen=True, array_like=True):
    """Jobs in Redis store this as an array, so add fields only at the end, and give them defaults."""

    id: str
    type: str
    received_at: datetime
    packed: bytes

    @classmethod
    def of(cls, event_id: str, event_type: str, body: bytes) -> Self:
        return cls(event_id, event_type, datetime.now(UTC), _compress(body))

    @property
    def body(self) -> bytes:
        return _decompress(self.packed)
