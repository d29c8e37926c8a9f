"""Idempotency keys. A key lets one operation on one account succeed only once, and never expires."""

import hashlib
from collections.abc import Iterable
from typing import Self
from uuid import UUID

import msgspec
from msgspec import Struct

from shared.core.errors import Conflict, Invalid
from shared.postgres.database import Reader, Write

MAX_KEY_LENGTH = 255


class IdempotencyRecord(Struct, frozen=True):
    id: str
    request: str
    result: str


class IdempotencyKey(Struct, frozen=True):
    """Two digests: `id` covers the account, operation and key, and `request` covers the request's content."""

    id: str
    request: str

    @classmethod
    def of(cls, account: str, operation: str, key: str | None, request: object) -> Self:
        if not key or len(key) > MAX_KEY_LENGTH:
            raise Invalid(
                "idempotency_key_required", f"Send an Idempotency-Key header of 1 to {MAX_KEY_LENGTH} characters."
            )
        return cls(_digest((account, operation, key)), _digest(request))

    def succeeded(self, result: str | UUID) -> IdempotencyRecord:
        return IdempotencyRecord(
            self.id, self.request, msgspec.to_builtins(result)
        )  # as str() would, but quickly for a UUID

    def repeats(self, record: IdempotencyRecord) -> str:
        """Return the earlier result. Raises `Conflict` if the key was used with a different request."""
        if record.request != self.request:
            raise Conflict("idempotency_key_reused", "This Idempotency-Key was used with another body.")
        return record.result


def _digest(value: object) -> str:
    return hashlib.blake2b(msgspec.msgpack.encode(value), digest_size=16).hexdigest()


async def find_records(reader: Reader, attempts: Iterable[IdempotencyKey]) -> dict[str, IdempotencyRecord]:
    if not (ids := [attempt.id for attempt in attempts]):
        return {}
    rows = await reader.fetch("SELECT id, request, result FROM idempotency_keys WHERE id = ANY($1)", ids)
    return {row[0]: IdempotencyRecord(*row) for row in rows}


def saving_records(records: list[IdempotencyRecord]) -> Write:
    return Write(
        """INSERT INTO idempotency_keys (id, request, result)
           SELECT id, request, result FROM json_populate_recordset(NULL::idempotency_keys, $1)""",
        records,
    )
