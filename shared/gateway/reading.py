"""Reading Stripe's JSON into one of our shapes, whatever it holds."""

import json
import re
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import msgspec

from shared.core.errors import Invalid
from shared.gateway import shapes
from shared.gateway.refusals import Undecodable
from shared.gateway.shapes import id_of

T = TypeVar("T")
Json = bytes | msgspec.Raw

_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]")


@cache
def _decoder(shape: Any) -> Callable[[Json], Any]:
    return msgspec.json.Decoder(shape).decode


def read(data: Json, shape: type[T]) -> T:
    decode: Callable[[Json], T] = _decoder(shape)  # type: ignore[arg-type]
    try:
        try:
            return decode(data)
        except msgspec.DecodeError:
            if not _SURROGATE.search(data):
                raise
            # Half an emoji in a name is valid JSON to Stripe but not to msgspec. It becomes "?".
            return decode(json.dumps(json.loads(bytes(data)), ensure_ascii=False).encode(errors="replace"))
    except RecursionError:
        raise Undecodable("the JSON is nested too deeply") from None
    except (msgspec.DecodeError, ValueError) as error:
        raise Undecodable(f"{shape.__name__}: {error}") from None


def read_envelope(body: bytes) -> tuple[str, str]:
    """An event's id and type."""
    try:
        envelope = read(body, shapes.Envelope)
    except Undecodable as error:
        raise Invalid("invalid_event", f"The body is not a Stripe snapshot event ({error}).") from None
    return envelope.id, envelope.type


def customer_in(body: bytes) -> str | None:
    """The customer whom an event of any type is about."""
    try:
        found = read(read(body, shapes.Envelope).data.object, shapes.Personal)
    except Undecodable:
        return None
    return found.id if found.object == "customer" else id_of(found.customer)
