"""One call, with no I/O: its request, what its answer means, and whether to try it again."""

import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import NoneType
from typing import Any, Generic, TypeVar

import httpx2
import msgspec

from creditd_client.errors import CreditdError, NotAllowed, RateLimited, Unavailable, no_answer, refusal
from creditd_client.models import ItemError

T = TypeVar("T")

_FIRST_PAUSE_S = 0.25
_LONGEST_PAUSE_S = 10


@dataclass(frozen=True)
class Call(Generic[T]):
    """Every call is safe to send again: it reads, has a `key`, or comes to the same when it is repeated."""

    method: str
    path: str
    answer: type[T]
    query: Mapping[str, object] = field(default_factory=dict)
    body: Mapping[str, object] | None = None
    key: str | None = None
    wait_s: int = 0  # that the server may take on top of the usual

    def __post_init__(self) -> None:
        _refuse_floats(self.body)
        if "" in (self.query.get("user_id"), self.query.get("orgId")):  # the server would take it for none
            raise ValueError("The id of a user or an organisation cannot be empty.")
        if self.key is not None and not (self.key.isprintable() and self.key == self.key.strip()):
            raise ValueError("A key cannot have control characters, or spaces at its ends.")

    def request(self, http: httpx2.Client | httpx2.AsyncClient, timeout_s: float) -> httpx2.Request:
        headers = {b"Content-Type": b"application/json"}
        if self.key is not None:
            headers[b"Idempotency-Key"] = self.key.encode()
        return http.build_request(
            self.method,
            self.path,
            params={name: str(value) for name, value in _given(self.query).items()},
            content=None if self.body is None else msgspec.json.encode(_given(self.body)),
            headers=headers,
            timeout=timeout_s + self.wait_s,
        )

    def read(self, answer: httpx2.Response) -> T:
        if not answer.is_success:
            raise refusal(answer, self.key)
        try:
            if answer.status_code == 202 and self.answer is not NoneType:
                pending = answer.headers.get("Creditd-Pending", "").replace(",", " ").split()
                return msgspec.convert({"pending": pending}, self.answer)
            return msgspec.json.decode(answer.content or b"null", type=self.answer)
        except msgspec.DecodeError as error:
            problem = ItemError(answer.status_code, "unexpected_answer", f"The answer is not creditd's: {error}.")
            raise Unavailable(problem, self.key) from None


class Tries:
    """The failures of one call so far."""

    def __init__(self, call: Call[Any], retries: int) -> None:
        self._call, self._retries, self._count = call, retries, 0
        self._unclear: Unavailable | None = None

    def pause_after(self, cause: httpx2.RequestError | CreditdError) -> float:
        """Seconds until the next try. Raises if there is to be none."""
        error = cause if isinstance(cause, CreditdError) else no_answer(cause, self._call.key)
        self._count, asked_s = self._count + 1, error.retry_after_s or 0
        if isinstance(error, Unavailable) and self._call.method != "GET":
            self._unclear = error
        if (
            not isinstance(error, Unavailable | RateLimited)
            or self._count > self._retries
            or asked_s > _LONGEST_PAUSE_S
        ):
            # These two come before the key is looked up, so an earlier try may still have taken effect.
            raise self._unclear if self._unclear and isinstance(error, RateLimited | NotAllowed) else error
        usual_s = min(_FIRST_PAUSE_S * 2.0 ** min(self._count - 1, 8), _LONGEST_PAUSE_S)
        return max(asked_s, usual_s * random.uniform(0.5, 1))


def _given(fields: Mapping[str, object]) -> dict[str, object]:
    return {name: value for name, value in fields.items() if value is not None}


def _refuse_floats(value: object) -> None:
    if isinstance(value, float):
        raise TypeError(f"{value!r} is a float, which is not exact. Give a Decimal, a str or an int.")
    for part in value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else ():
        _refuse_floats(part)
