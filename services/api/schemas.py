"""JSON Schemas of our structs, as code generators need them.

Those take a property with a `default` for one that is always there. So a request's defaults are given in words, and
what an answer always has is `required`.
"""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec
from msgspec import Meta, Struct, inspect

from shared.identity.accounts import UserId

Json = dict[str, Any]

_REFERENCE = "#/components/schemas/{name}"


def reference_to(shape: type[Struct]) -> Json:
    return {"$ref": _REFERENCE.format(name=shape.__name__)}


def described_as(shape: type[Struct]) -> Meta:
    """For a field of any type, whose content is parsed or made apart."""
    return Meta(extra_json_schema=reference_to(shape), extra={"shape": shape})


def components_of(requests: Iterable[type[Struct]], answers: Iterable[type[Struct]]) -> Json:
    """By name, with all that they hold."""
    sent, given = _with_parts(requests), _with_parts(answers)
    _, drafts = msgspec.json.schema_components([*sent, *given], ref_template=_REFERENCE)
    # msgspec takes every Decimal for a string, and ours are written as numbers.
    components: Json = json.loads(json.dumps(drafts).replace('"string", "format": "decimal"', '"number"'))
    for shape in sent:
        _as_request(components[shape.__name__])
    for shape in given:
        _as_answer(components[shape.__name__], omits_defaults=shape.__struct_config__.omit_defaults)
    return components


def _with_parts(shapes: Iterable[type[Struct]]) -> list[type[Struct]]:
    return list(dict.fromkeys(part for shape in shapes for part in _structs_in(inspect.type_info(shape))))


def _structs_in(kind: inspect.Type) -> Iterator[type[Struct]]:
    parts: Iterable[inspect.Type] = ()
    match kind:
        case inspect.StructType():
            yield kind.cls
            parts = (field.type for field in kind.fields)
        case inspect.Metadata(extra={"shape": shape}):
            parts = [inspect.type_info(shape)]
        case inspect.Metadata():
            parts = [kind.type]
        case inspect.UnionType():
            parts = kind.types
        case inspect.CollectionType():
            parts = [kind.item_type]
    for part in parts:
        yield from _structs_in(part)


def _as_request(component: Json) -> None:
    for name, field in component["properties"].items():
        if (default := field.pop("default", None)) is not None:
            field["description"] = f"{field.get('description', '')} Default: `{json.dumps(default)}`.".lstrip()
        if name == "user_id" and msgspec.json.schema(UserId) in field.get("anyOf", ()):
            field["anyOf"].insert(1, {"type": "integer"})  # which parsing turns into text


def _as_answer(component: Json, *, omits_defaults: bool) -> None:
    for name, field in component["properties"].items():
        if "default" not in field:
            continue
        if not omits_defaults:
            component["required"].append(name)
        elif "anyOf" in field:  # it is left out, and never null
            field.update(without_null({"anyOf": field.pop("anyOf")}))
        del field["default"]


def without_null(schema: Json) -> Json:
    options = [option for option in schema.get("anyOf", [{}]) if option.get("type") != "null"]
    rest = {key: value for key, value in schema.items() if key != "anyOf" and value is not None}
    return rest | (options[0] if len(options) == 1 else {"anyOf": options})
