"""The Python client's requests and types, against the OpenAPI document. The TypeScript client's are checked by tsc."""

import inspect
import json
import re
import subprocess
import sys
from datetime import date

import httpx2
import pytest
from jsonschema import Draft202012Validator
from msgspec import inspect as types

from creditd_client import AsyncCreditd, BatchItem, Creditd, calls
from services.api.app import OPERATIONS
from services.api.openapi import describe

DOCUMENT = describe(OPERATIONS, "session")
MAKERS = [
    each
    for name, each in inspect.getmembers(calls, inspect.isfunction)
    if each.__module__ == calls.__name__ and name[0] != "_"
]
SAMPLES = {
    **dict.fromkeys(("limit", "expires_in", "quantity", "credits", "wait", "max_per_month"), 5),
    "units": {"tokens": "1.5"},
    "overdraw": True,
    "when_short": True,
    "first": date.min,
    "last": date.max,
    "kind": "bonus",
    "group_by": "member",
    "billing_cycle": "yearly",
}
SAMPLES["items"] = [{name: SAMPLES.get(name, "7") for name in BatchItem.__annotations__}]
JSON_TYPES = {
    types.StrType: {"string"},
    types.DateTimeType: {"string"},
    types.DecimalType: {"string", "number", "integer"},
    types.IntType: {"integer"},
    types.BoolType: {"boolean"},
    types.NoneType: {"null"},
}


def resolved(schema):
    return DOCUMENT["components"]["schemas"][schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema


def assert_reads(kind, schema):
    """Whatever the schema allows can be read as our type."""
    schema = resolved(schema)
    if "anyOf" in schema:
        for option in schema["anyOf"]:
            assert_reads(kind, option)
        return
    options = {type(each): each for each in (kind.types if isinstance(kind, types.UnionType) else [kind])}
    if "properties" in schema:
        for field in options[types.StructType].fields:
            assert field.encode_name in schema["required"] or not field.required, field
            assert_reads(field.type, schema["properties"][field.encode_name])
    elif "items" in schema:
        assert_reads(options[types.ListType].item_type, schema["items"])
    elif "additionalProperties" in schema:
        assert_reads(options[types.DictType].value_type, schema["additionalProperties"])
    else:
        assert any(schema.get("type", "string") in JSON_TYPES.get(each, ()) for each in options), (kind, schema)


@pytest.mark.parametrize("make", MAKERS, ids=lambda make: make.__name__)
def test_a_call_with_every_option_fits_its_operation(make):
    assert hasattr(Creditd, make.__name__) & hasattr(AsyncCreditd, make.__name__)
    call = make(**{name: SAMPLES.get(name, "7") for name in inspect.signature(make).parameters})
    [operation] = [
        methods[call.method.lower()]
        for path, methods in DOCUMENT["paths"].items()
        if re.fullmatch(re.sub(r"\{\w+\}", "7", path), call.path)
    ]
    with httpx2.Client(verify=False) as http:
        request = call.request(http, 1)
    named = {each["name"] for each in operation["parameters"]}
    assert (set(request.url.params) <= named, "Idempotency-Key" in named) == (True, call.key is not None)
    if call.body is not None:
        schema = resolved(operation["requestBody"]["content"]["application/json"]["schema"])
        strict = schema | {"additionalProperties": False, "components": DOCUMENT["components"]}
        Draft202012Validator(strict).validate(json.loads(request.content))
    answer = next(iter(operation["responses"].values())).get("content", {}).get("application/json", {})
    assert_reads(types.type_info(call.answer), answer.get("schema", {"type": "null"}))


def test_a_type_checker_sees_each_methods_own_arguments_and_answer(tmp_path):
    (tmp_path / "app.py").write_text(
        """from creditd_client import AsyncCreditd, Creditd
async def use(one: Creditd, other: AsyncCreditd) -> None:
    reveal_type(one.spend(user_id="1", amount="2").amount)
    async with other.hold(user_id="1", amount=2) as work:
        reveal_type((await other.release(work.hold.id)).expires_at)
    one.spend(user_id="1", amount=0.5)
"""
    )
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "check": False}
    lines = subprocess.run([sys.executable, "-m", "mypy", "app.py"], **options).stdout.splitlines()
    assert [word in line for word, line in zip(("Decimal", "datetime", "float", "1 error"), lines, strict=True)] == [
        True
    ] * 4
