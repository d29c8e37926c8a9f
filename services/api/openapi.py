"""The OpenAPI 3.1 document, generated from the types that the routes use."""

import inspect
from collections.abc import Sequence
from http import HTTPStatus
from importlib.metadata import version
from itertools import groupby
from types import NoneType

import msgspec

from services.api import error_codes
from services.api.auth import Access
from services.api.costs import ForAccount
from services.api.error_codes import Error, Errors, errors
from services.api.routing import PENDING_HEADER, Operation, UserQuery
from services.api.schemas import Json, components_of, reference_to, without_null
from services.http.web import ProblemDetails
from shared.postgres.idempotency import MAX_KEY_LENGTH
from shared.views import Credits

_PENDING = (
    "What a worker has yet to do at Stripe, separated by commas. `top_up`: a charge had begun and may still go "
    "through. `consent`: Stripe's record of the consent is not up to date. `closing`: the account may still be billed."
)
_INTRODUCTION = (
    "Credits are exact decimals of at most 6 places, and times are UTC. "
    "Errors are `application/problem+json`, with a stable `code` and a `detail` that names the cause. "
    "Two routes are not described below: Stripe posts its events to `/api/payments/webhook`, and the WebSocket "
    "`/api/ws` sends a `Balance` or a `PaymentRecord`, with a `type` of `balance` or `payment`, on each change."
)


class InsufficientCredits(ProblemDetails):
    """The error of a 402."""

    available: Credits
    required: Credits


class UndoRefused(ProblemDetails, omit_defaults=True):
    """With `undo_exceeds_spend`, `remaining` is what is left to undo."""

    remaining: Credits | None = None


_WITH_MORE: dict[str, type[ProblemDetails]] = {
    "insufficient_credits": InsufficientCredits,
    "undo_exceeds_spend": UndoRefused,
}
_BY_ACCESS = {
    Access.JWT: errors("jwt_required"),
    Access.KEY: errors("api_key_required"),
    Access.BILLING: errors("not_a_billing_member"),
}


def describe(operations: Sequence[Operation], cookie_name: str) -> Json:
    bodies = [operation.parameters["body"] for operation in operations if "body" in operation.parameters]
    answers = [operation.answer for operation in operations if operation.answer is not NoneType]
    components = components_of(bodies, [ProblemDetails, *_WITH_MORE.values(), *answers])
    paths: Json = {}
    for operation in operations:
        paths.setdefault(operation.path, {})[operation.method.lower()] = _describe(operation)
    return {
        "openapi": "3.1.0",
        "info": {"title": "creditd", "version": version("creditd"), "description": _INTRODUCTION},
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {
                "jwt": {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"},
                "cookie": {"type": "apiKey", "in": "cookie", "name": cookie_name},
                "apiKey": {"type": "http", "scheme": "bearer"},
            },
        },
    }


def _describe(operation: Operation) -> Json:
    summary, _, more = " ".join((inspect.getdoc(operation.handler) or "").split()).partition(". ")
    by_status = groupby(sorted(errors_of(operation)), lambda error: error.status)
    described = {
        "operationId": operation.name or operation.handler.__name__,
        "tags": [operation.subject],
        "summary": summary.rstrip("."),
        "description": f"{more} {operation.access.value}".strip(),
        "security": [{scheme: []} for scheme in _schemes(operation.access)],
        "parameters": _parameters(operation),
        "responses": _successes(operation) | {str(status): _refusal(list(some)) for status, some in by_status},
    }
    if body := operation.parameters.get("body"):
        required = any(field.required for field in msgspec.structs.fields(body))
        content = {"application/json": {"schema": reference_to(body)}}
        described["requestBody"] = {"required": required, "content": content}
    return described


def _successes(operation: Operation) -> Json:
    success: Json = {"description": HTTPStatus(operation.status).phrase}
    if operation.answer is not NoneType:
        success["content"] = {"application/json": {"schema": reference_to(operation.answer)}}
    successes = {str(operation.status): success}
    if operation.may_be_pending and operation.answer is NoneType:
        successes["202"] = success = {
            "description": "Done here, but not yet at Stripe",
            "content": {"application/json": {"schema": {"type": "null"}}},
        }
    if operation.may_be_pending:
        success["headers"] = {PENDING_HEADER: {"description": _PENDING, "schema": {"type": "string"}}}
    return successes


def errors_of(operation: Operation) -> Errors:
    """Its own, and those that its credentials and its types imply."""
    query, body = operation.parameters.get("query", object), operation.parameters.get("body", object)
    implied = [
        (operation.access is not Access.PUBLIC, error_codes.CREDENTIALS),
        (operation.method != "GET", error_codes.WRITE),
        (operation.idempotency_key is not None, error_codes.KEYED),
        (bool(operation.parameters.keys() - {"body"}), errors("invalid_parameter")),
        (body is not object, errors("invalid_body")),
        (issubclass(query, UserQuery), error_codes.ACCOUNT_IN_QUERY),
        (issubclass(body, ForAccount), error_codes.ACCOUNT_IN_BODY),
    ]
    return operation.errors.union(
        error_codes.ANY_REQUEST, _BY_ACCESS.get(operation.access, ()), *(some for holds, some in implied if holds)
    )


def _refusal(some: Sequence[Error]) -> Json:
    """The errors of one status."""
    shape = next((_WITH_MORE[error.code] for error in some if error.code in _WITH_MORE), ProblemDetails)
    codes = {"type": "object", "properties": {"code": {"type": "string", "enum": [error.code for error in some]}}}
    return {
        "description": "\n".join(f"- `{error.code}`: {error.meaning}." for error in some),
        "content": {"application/problem+json": {"schema": {"allOf": [reference_to(shape), codes]}}},
    }


def _schemes(access: Access) -> list[str]:
    user = ["jwt", "cookie"]
    either = [*user, "apiKey"]
    return {Access.PUBLIC: [], Access.JWT: user, Access.USER: either, Access.BILLING: either}.get(access, ["apiKey"])


def _parameters(operation: Operation) -> list[Json]:
    parameters = [
        {"name": name, "in": "path", "required": True, "schema": msgspec.json.schema(shape)}
        for name, shape in operation.parameters.items()
        if name not in ("query", "body")
    ]
    if query := operation.parameters.get("query"):
        [schema] = msgspec.json.schema(query)["$defs"].values()
        for name, field in schema["properties"].items():
            parameters.append({"name": name, "in": "query", "required": False, "schema": without_null(field)})
    if operation.idempotency_key:
        key = {
            "type": "string",
            "minLength": 1,
            "maxLength": MAX_KEY_LENGTH,
            "description": "A repeat returns the first success. With another body it is 409.",
        }
        required = operation.idempotency_key == "required"
        parameters.append({"name": "Idempotency-Key", "in": "header", "required": required, "schema": key})
    return parameters
