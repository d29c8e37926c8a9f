"""What every API call goes through: its key, its parameters, planned mishaps, idempotency and expansion."""

import asyncio
import hmac
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from services.sandbox.errors import SandboxError, require
from services.sandbox.model import Invoice, Json, Record
from services.sandbox.params import check, parse_form
from services.sandbox.render import render_list
from services.sandbox.sandbox import ApiRequest, Sandbox
from services.sandbox.web import json_response, read_text, root_of

MAX_EXPANSION = 4

Handler = Callable[[Json, str], Json]  # takes the checked parameters and the id in the path, if any


class Calls:
    def __init__(self, sandbox: Sandbox) -> None:
        self.sandbox = sandbox

    def _fetch(self, kind: type[Record]) -> Handler:
        return lambda _, record_id: self.sandbox.retrieve(self.sandbox.state.get(kind, record_id).id)

    def _create(self, make: Callable[[Json], str]) -> Handler:
        return lambda params, _: self.sandbox.retrieve(make(params))

    def _change(self, act: Callable[[str, Json], None]) -> Handler:
        def handler(params: Json, record_id: str) -> Json:
            act(record_id, params)
            return self.sandbox.retrieve(record_id)

        return handler

    def _retrieve(self, ids: list[str]) -> list[Json]:
        return [self.sandbox.retrieve(each) for each in ids]

    def _newest(self, kind: type[Record]) -> list[str]:
        return [each.id for each in reversed(self.sandbox.state.records.values()) if isinstance(each, kind)]

    def _get(self, path: str, schema: type, handler: Handler) -> Route:
        return self._route("GET", path, schema, handler)

    def _post(self, path: str, schema: type, handler: Handler) -> Route:
        return self._route("POST", path, schema, handler)

    def _delete(self, path: str, schema: type, handler: Handler) -> Route:
        return self._route("DELETE", path, schema, handler)

    def _route(self, method: str, template: str, schema: type, handler: Handler) -> Route:
        async def endpoint(request: Request) -> Response:
            path = request.url.path.removeprefix(root_of(request))
            form = parse_form(f"{request.url.query}&{await read_text(request)}")
            self._authenticate(request)
            try:
                form = params = check(form, schema, keep_empty="id" in request.path_params)
            finally:
                self.sandbox.requests.append(ApiRequest(method, path, form))
            for field in params.get("expand", []):
                message = f"You cannot expand more than {MAX_EXPANSION} levels ({field})."
                require(field.count(".") < MAX_EXPANSION, message, "expand")
            await self._misbehave(request, path)

            def run() -> Json:
                answer = handler(params, request.path_params.get("id", ""))
                if answer["object"] == "list":
                    answer["url"] = path
                for field in params.get("expand", []):
                    answer = self._expand(answer, field.split("."))
                return answer

            key = request.headers.get("idempotency-key") if method == "POST" else None
            try:
                with self.sandbox.moment():
                    response = self._once(key, {path: params}, run) if key else json_response(run())
            except SandboxError as error:
                response = json_response(error.body, error.status)
            if self.sandbox.after_call:
                self.sandbox.after_call(ApiRequest(method, path, params))
            if loss := self.sandbox.take_loss(path):
                return json_response(_mishap(loss.status).body, loss.status, {"Stripe-Should-Retry": "false"})
            return response

        return Route(f"/v1{template}", endpoint, methods=[method])

    def _authenticate(self, request: Request) -> None:
        given = request.headers.get("authorization", "")
        if not hmac.compare_digest(given.encode(), f"Bearer {self.sandbox.secret_key}".encode()):
            raise SandboxError("Invalid API Key provided." if given else "No API key provided.", status=401)

    async def _misbehave(self, request: Request, path: str) -> None:
        failure = self.sandbox.take_failure(path)
        if failure is None:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(failure.delay_s):
                await request.receive()  # returns when the caller hangs up
        if failure.status != 200:
            raise _mishap(failure.status, failure.code)

    def _once(self, key: str, request: Json, run: Callable[[], Json]) -> Response:
        """Gives a repeat the first answer. A refused parameter is no answer: the key stays unused."""
        require(len(key) <= 255, "An idempotency key takes up to 255 characters.")
        if first := self.sandbox.recall(key):
            if first.request != request:
                raise SandboxError("This key was first used with other parameters.", kind="idempotency_error")
            return json_response(first.body, first.status, {"Idempotent-Replayed": "true"})
        try:
            status, body = 200, run()
        except SandboxError as error:
            if "param" in error.body["error"]:
                raise
            status, body = error.status, error.body
        self.sandbox.remember(key, request, status, body)
        return json_response(body, status)

    def _expand(self, value: Any, path: list[str]) -> Any:
        """A copy of `value` in which each id along `path` has become its object."""
        if isinstance(value, list):
            return [self._expand(each, path) for each in value]
        if isinstance(value, str):
            known = (
                value in self.sandbox.state.records or value in self.sandbox.prices or value in self.sandbox.products
            )
            require(known, f"The sandbox cannot expand {value}.", "expand")
            value = self.sandbox.retrieve(value)
        if value is None or not path:
            return value
        name, *rest = path
        if name == "payments" and isinstance(value, dict) and value.get("object") == "invoice":
            payments = self._retrieve(self.sandbox.state.get(Invoice, value["id"]).payments[::-1])
            value = {name: render_list(payments, f"/v1/invoices/{value['id']}/payments", len(payments))} | value
        require(isinstance(value, dict) and name in value, f"This property cannot be expanded ({name}).", "expand")
        return value | {name: self._expand(value[name], rest)}


def _mishap(status: int, code: str | None = None) -> SandboxError:
    if status == 429:
        return SandboxError("Too many requests.", code=code or "rate_limit", status=429)
    kind = "api_error" if status >= 500 else "invalid_request_error"
    return SandboxError("The sandbox was told to fail this request.", code=code, status=status, kind=kind)
