"""Making one call to Stripe: wait for the rate limit, count the call, and translate its errors into ours."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from inspect import iscoroutine
from typing import Any, Protocol, TypeVar

import stripe

from shared.core import metrics
from shared.core.deadline import paused
from shared.core.errors import Invalid, NotFound, StripeFailed
from shared.gateway import shapes
from shared.gateway.pace import wait_for_rate_limit
from shared.gateway.reading import read
from shared.gateway.refusals import Undecodable


class _Identified(Protocol):
    @property
    def id(self) -> str: ...


T = TypeVar("T")
Listed = TypeVar("Listed", bound=_Identified)

_MAX_PAGES = 100
# Stripe's error messages can quote part of the API key or an e-mail address. Both are redacted.
_KEY = re.compile(r"\b[sr]k_(test|live)_\S+")
_EMAIL = re.compile(r"\S+@\S+")


class StripeRefused(StripeFailed):
    """Stripe answered, with an error."""

    def __init__(self, detail: str, http_status: int, param: str | None = None, stripe_code: str | None = None) -> None:
        super().__init__("stripe_failed", detail)
        self.http_status = http_status
        self.param = param
        self.stripe_code = stripe_code


class CustomerGone(NotFound):
    """Stripe does not know the customer that is linked to an account."""


async def make_call(name: str, call: Awaitable[stripe.StripeObject]) -> stripe.StripeObject:
    try:
        with paused():
            await wait_for_rate_limit()
            answer = await call
    except stripe.StripeError as error:
        metrics.STRIPE_CALLS.labels(name, "error").inc()
        if error.http_status is None:
            raise StripeFailed("stripe_failed", f"Stripe could not be reached in time ({name}).") from None
        message = _EMAIL.sub("(an address)", _KEY.sub("(the key)", (error.user_message or "")[:1000]))[:300]
        if error.code in ("amount_too_small", "amount_too_large"):
            raise Invalid(error.code, f"Stripe cannot charge this amount. {message}") from None
        param = getattr(error, "param", None)
        if error.code == "resource_missing" and param == "customer":
            raise CustomerGone("no_customer", f"Stripe does not know this account's customer. {message}") from None
        detail = f"Stripe answered {name} with {error.http_status}: {message}"
        raise StripeRefused(detail, error.http_status, param, error.error.code if error.error else None) from None
    finally:
        if iscoroutine(call):
            call.close()  # never started if we were cancelled while waiting for the rate limit
    metrics.STRIPE_CALLS.labels(name, "ok").inc()
    return answer


async def body_of(name: str, call: Awaitable[stripe.StripeObject]) -> bytes:
    """The raw response body, so that webhooks and API responses pass through the same decoder."""
    response = (await make_call(name, call)).last_response
    assert response is not None
    return response.body.encode()


async def patiently(name: str, call: Callable[[], Awaitable[stripe.StripeObject]]) -> bytes:
    """Retry with back-off after a 429, which the SDK does not do."""
    for pause_s in (0.25, 0.5, 1, 2, 4):
        try:
            return await body_of(name, call())
        except StripeRefused as error:
            if error.http_status != 429:
                raise
        with paused():
            await asyncio.sleep(pause_s)
    return await body_of(name, call())


async def pages(
    name: str, call: Callable[[Any], Awaitable[stripe.StripeObject]], shape: type[shapes.Page[Listed]]
) -> AsyncIterator[Listed]:
    params: dict[str, int | str] = {"limit": 100}
    for _ in range(_MAX_PAGES):
        page = read_answer(await patiently(name, lambda: call(params)), shape)
        for item in page.data:
            yield item
        if not (page.has_more and page.data):
            return
        params["starting_after"] = page.data[-1].id
    raise StripeFailed("stripe_failed", f"Stripe's answer to {name} has more than {_MAX_PAGES} pages.")


def read_answer(body: bytes, shape: type[T]) -> T:
    try:
        return read(body, shape)
    except Undecodable as error:
        raise StripeFailed("stripe_failed", f"Stripe's answer cannot be read ({error}).") from None
