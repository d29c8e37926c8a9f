"""From a request's path, query and body to typed values, or to a 400 that names the cause."""

import re
from functools import cache
from typing import Any, Literal, TypeVar, get_args, get_origin

import msgspec
from msgspec import Struct
from starlette.requests import HTTPConnection

from shared.core.errors import Invalid
from shared.identity.accounts import org_id_in_url, read_org_id

T = TypeVar("T")
S = TypeVar("S", bound=Struct)

# A number with a fraction arrives as its text, and never as a float.
_decode_json = msgspec.json.Decoder(float_hook=str).decode

_ESCAPE = re.compile(rb"\\(?:ud[89ab]..\\ud[c-f]..|(ud[89a-f]..)|.)", re.IGNORECASE)  # the group: half a surrogate pair
_NO_NUL = re.compile(r"Expected `str` matching regex '\^\[\^\\\\x00\]\*\$'")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")


def parse_path(name: str, value: str, shape: type[T]) -> T:
    try:
        if not value.endswith("\n"):  # which a pattern's `$` would let through
            if (meant := _understood(name, value, in_url=True)) is None:
                raise msgspec.ValidationError(f"{value} names nothing")
            return msgspec.convert(meant, shape, strict=False)
        cause = "it ends with a line break"
    except msgspec.ValidationError as error:
        cause = str(error)
    raise Invalid("invalid_parameter", f"{name} in the path is not valid: {cause}.")


def parse_query(connection: HTTPConnection, shape: type[S]) -> S:
    """An empty parameter counts as absent."""
    given = connection.query_params.items() if connection.scope["query_string"] else ()
    try:
        fields = _respelled({name: value for name, value in given if value}, shape, in_url=True)
        return msgspec.convert(fields, shape, strict=False)
    except msgspec.ValidationError as error:
        raise Invalid("invalid_parameter", f"The query is not valid: {_explained(error, shape)}.") from None


def parse_body(body: bytes, shape: type[S]) -> S:
    return parse_fields(decode_body(body), shape, "body")


def decode_body(body: bytes) -> object:
    try:
        try:
            return _decode_json(body or b"{}")
        except msgspec.DecodeError:  # JavaScript cuts emoji in half. As a NUL, that is the fault of one field or item
            return _decode_json(_ESCAPE.sub(lambda escape: rb"\u0000" if escape[1] else escape[0], body))
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Invalid("invalid_body", f"The body is not valid: {error}.") from None
    except RecursionError:
        raise Invalid("invalid_body", "The body is nested too deeply.") from None


def parse_fields(given: object, shape: type[S], what: str) -> S:
    try:
        return msgspec.convert(_respelled(given, shape) if isinstance(given, dict) else given, shape)
    except msgspec.ValidationError as error:
        raise Invalid("invalid_body", f"The {what} is not valid: {_explained(error, shape)}.") from None


def _respelled(given: dict[str, Any], shape: type[Struct], *, in_url: bool = False) -> dict[str, Any]:
    """The API mixes `orgId` and `org_id`. Either is understood anywhere, so a slip never picks another account."""
    names = _spellings(shape)
    fields = {names.get(name, name): value for name, value in given.items()}
    if len(fields) < len(given):
        raise msgspec.ValidationError("a field is given in two spellings")
    for name in _lenient_fields(shape):
        if name in fields:
            fields[name] = _understood(name, fields[name], in_url=in_url)
    return fields


@cache
def _lenient_fields(shape: type[Struct]) -> list[str]:
    fields = msgspec.structs.fields(shape)
    return [field.encode_name for field in fields if field.name in ("user_id", "org_id", "expires_at")]


def _understood(name: str, value: object, *, in_url: bool) -> object:
    """One form for a value that can be written in several. What is left as it came is judged by the field's type."""
    match name, value:
        case _, bool():
            return value
        case "user_id" | "userId", int():
            return str(value)
        case "org_id" | "orgId", int() | str():
            try:
                meant = org_id_in_url(str(value)) if in_url else value
                return None if meant is None else read_org_id(meant)
            except Invalid as refusal:
                raise msgspec.ValidationError(refusal.detail.rstrip(".")) from None
        case "expires_at" | "expiresAt", str() if _DATE.fullmatch(value):
            return f"{value}T00:00:00Z"
    return value


@cache
def _spellings(shape: type[Struct]) -> dict[str, str]:
    names = {}
    for field in msgspec.structs.fields(shape):
        first, *rest = field.name.split("_")
        names[field.name] = names[first + "".join(map(str.title, rest))] = field.encode_name
    return names


def _explained(error: Exception, shape: type[Struct]) -> str:
    """msgspec's message, and the choices if the field has some."""
    for field in msgspec.structs.fields(shape):
        if str(error).endswith(f"`$.{field.encode_name}`"):
            for hint in (field.type, *get_args(field.type)):
                if get_origin(hint) is Literal:
                    return f"{field.encode_name} must be one of {', '.join(get_args(hint))}"
    return _NO_NUL.sub("Text cannot have a NUL, or half of a surrogate pair", str(error))
