"""The top layer: what tests use to watch and upset the API."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

from services.sandbox.card_payments import CardPayments
from services.sandbox.card_setup import CardSetup
from services.sandbox.endpoints import Endpoints
from services.sandbox.model import Answer, AnyRecord, Invoice, Json, Price, Session, Shape, Subscription
from services.sandbox.portal import Portal
from services.sandbox.store import DAY_S, operation
from shared.core.clock import Clock


class ApiRequest(NamedTuple):
    method: str
    path: str
    params: Json


@dataclass
class Failure:
    count: int
    status: int
    path: str | None
    delay_s: float
    code: str | None = None


class Sandbox(CardSetup, CardPayments, Portal, Endpoints):
    """One Stripe account. Its methods need no server, and raise `SandboxError` where Stripe would refuse."""

    def __init__(
        self,
        base_url: str,
        secret_key: str,
        clock: Clock,
        prices: Iterable[Price],
        shape: Shape = "current",
        seed: int | None = None,
    ) -> None:
        super().__init__(base_url, clock, prices, seed)
        self.secret_key = secret_key
        self.shape = shape
        self.webhook_endpoints: list[Json] = []  # listed but not sent to; each needs a `url` and `enabled_events`
        self.requests: deque[ApiRequest] = deque(maxlen=1000)
        self.failures: list[Failure] = []
        self.losses: list[Failure] = []
        self.after_call: Callable[[ApiRequest], None] | None = None  # between a call's effect and its answer

    def fail_next(
        self, count: int, status: int = 500, path: str | None = None, delay_s: float = 0, *, code: str | None = None
    ) -> None:
        """Makes the next API calls whose path starts with `path` hang for `delay_s` and then fail, with that `code`.

        A `*` in `path` stands for any text, as in `/v1/invoices/*/pay`.

        They fail before Stripe would have begun on them, so their idempotency keys stay unused. With a
        `status` of 200 they are only slow, and take effect even if the caller has given up.
        """
        if count > 0:
            self.failures.append(Failure(count, status, path, delay_s, code))

    def lose_next(self, count: int = 1, path: str | None = None, status: int = 500) -> None:
        """Lets the next API calls whose path starts with `path` take effect, and answers `status` instead.

        A repeat under the same idempotency key gets the answer that was lost.
        """
        if count > 0:
            self.losses.append(Failure(count, status, path, 0))

    def take_failure(self, path: str) -> Failure | None:
        return _take(self.failures, path)

    def take_loss(self, path: str) -> Failure | None:
        return _take(self.losses, path)

    def recall(self, idempotency_key: str) -> Answer | None:
        answers = self.state.answers
        while answers and answers[oldest := next(iter(answers))].created + DAY_S < self.now:
            del answers[oldest]
        return answers.get(idempotency_key)

    @operation
    def remember(self, idempotency_key: str, request: Json, status: int, body: Json) -> None:
        self.state.answers[idempotency_key] = Answer(self.now, request, status, body)

    def _fall_due(self, record: AnyRecord) -> None:
        if isinstance(record, Session) and record.status == "open":
            self.expire(record.id)
        elif isinstance(record, Subscription):
            self._look_at(record)
        elif isinstance(record, Invoice):
            self._auto_advance(record)


def _take(failures: list[Failure], path: str) -> Failure | None:
    for failure in failures:
        if fnmatchcase(path, f"{failure.path or ''}*"):
            failure.count -= 1
            if not failure.count:
                failures.remove(failure)
            return failure
    return None
