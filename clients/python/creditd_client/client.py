"""The two clients. They differ only in how they wait."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    asynccontextmanager,
    contextmanager,
    suppress,
)
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import httpx2

from creditd_client import calls
from creditd_client.call import Call, Tries
from creditd_client.errors import CreditdError, InvalidRequest
from creditd_client.models import Hold
from creditd_client.work import Work

P = ParamSpec("P")
T = TypeVar("T")


def _method(make: Callable[P, Call[T]]) -> Callable[Concatenate["Creditd", P], T]:
    def method(client: "Creditd", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return client._send(make(*args, **kwargs))

    method.__name__, method.__doc__ = make.__name__, make.__doc__
    return method


def _block(make: Callable[P, Call[Hold]]) -> Callable[Concatenate["Creditd", P], AbstractContextManager[Work]]:
    return lambda client, /, *args, **kwargs: client._holding(make(*args, **kwargs))


class Creditd:
    """Takes a service key, and may be shared among threads.

    A call that gets no answer, a 408, a 429 or a 5xx is sent up to `retries` more times. `options` go to httpx2.
    """

    def __init__(self, url: str, api_key: str, *, retries: int = 4, timeout_s: float = 30, **options: Any) -> None:
        self._http = httpx2.Client(base_url=url, auth=_bearer(api_key), **options)
        self._retries, self._timeout_s = retries, timeout_s

    balance = _method(calls.balance)
    history = _method(calls.history)
    usage = _method(calls.usage)
    spend = _method(calls.spend)
    spend_batch = _method(calls.spend_batch)
    check = _method(calls.check)
    undo = _method(calls.undo)
    claim_bonus = _method(calls.claim_bonus)
    reserve = _method(calls.reserve)
    capture = _method(calls.capture)
    release = _method(calls.release)
    extend = _method(calls.extend)
    buy_pack = _method(calls.buy_pack)
    buy_credits = _method(calls.buy_credits)
    subscribe = _method(calls.subscribe)
    payment = _method(calls.payment)
    verify_session = _method(calls.verify_session)
    subscription = _method(calls.subscription)
    portal = _method(calls.portal)
    set_top_up = _method(calls.set_top_up)
    top_up = _method(calls.top_up)
    stop_top_up = _method(calls.stop_top_up)
    end_top_up = _method(calls.end_top_up)
    hold = _block(calls.reserve)
    """A block that always ends in a capture or a release. See `Work`."""

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send(self, call: Call[T]) -> T:
        tries = Tries(call, self._retries)
        while True:
            try:
                return call.read(self._http.send(call.request(self._http, self._timeout_s)))
            except (httpx2.RequestError, CreditdError) as error:
                time.sleep(tries.pause_after(error))

    @contextmanager
    def _holding(self, reserve: Call[Hold]) -> Iterator[Work]:
        work = Work(self._send(reserve), reserve.key)
        try:
            yield work
        except BaseException as error:
            with _noted_on(error):
                self._end(work, has_failed=True)
            raise
        self._end(work, has_failed=False)

    def _end(self, work: Work, *, has_failed: bool) -> None:
        with work._naming_hold():
            if (capture := work._capture(has_failed=has_failed)) is None:
                self.release(work.hold.id)
                return
            try:
                work.entry = self._send(capture)
            except InvalidRequest:
                self.release(work.hold.id)
                raise


def _async_method(make: Callable[P, Call[T]]) -> Callable[Concatenate["AsyncCreditd", P], Coroutine[Any, Any, T]]:
    async def method(client: "AsyncCreditd", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await client._send(make(*args, **kwargs))

    method.__name__, method.__doc__ = make.__name__, make.__doc__
    return method


def _async_block(
    make: Callable[P, Call[Hold]],
) -> Callable[Concatenate["AsyncCreditd", P], AbstractAsyncContextManager[Work]]:
    return lambda client, /, *args, **kwargs: client._holding(make(*args, **kwargs))


class AsyncCreditd:
    """`Creditd` for asyncio. A task that is cancelled still ends its hold, and `aclose` waits for that."""

    def __init__(self, url: str, api_key: str, *, retries: int = 4, timeout_s: float = 30, **options: Any) -> None:
        self._http = httpx2.AsyncClient(base_url=url, auth=_bearer(api_key), **options)
        self._retries, self._timeout_s = retries, timeout_s
        self._tasks: set[asyncio.Task[Any]] = set()

    balance = _async_method(calls.balance)
    history = _async_method(calls.history)
    usage = _async_method(calls.usage)
    spend = _async_method(calls.spend)
    spend_batch = _async_method(calls.spend_batch)
    check = _async_method(calls.check)
    undo = _async_method(calls.undo)
    claim_bonus = _async_method(calls.claim_bonus)
    reserve = _async_method(calls.reserve)
    capture = _async_method(calls.capture)
    release = _async_method(calls.release)
    extend = _async_method(calls.extend)
    buy_pack = _async_method(calls.buy_pack)
    buy_credits = _async_method(calls.buy_credits)
    subscribe = _async_method(calls.subscribe)
    payment = _async_method(calls.payment)
    verify_session = _async_method(calls.verify_session)
    subscription = _async_method(calls.subscription)
    portal = _async_method(calls.portal)
    set_top_up = _async_method(calls.set_top_up)
    top_up = _async_method(calls.top_up)
    stop_top_up = _async_method(calls.stop_top_up)
    end_top_up = _async_method(calls.end_top_up)
    hold = _async_block(calls.reserve)
    """A block that always ends in a capture or a release. See `Work`."""

    async def aclose(self) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks)
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def _send(self, call: Call[T]) -> T:
        tries = Tries(call, self._retries)
        while True:
            try:
                return call.read(await self._http.send(call.request(self._http, self._timeout_s)))
            except (httpx2.RequestError, CreditdError) as error:
                await asyncio.sleep(tries.pause_after(error))

    @asynccontextmanager
    async def _holding(self, reserve: Call[Hold]) -> AsyncIterator[Work]:
        reserving = self._apart(self._send(reserve))
        try:
            work = Work(await asyncio.shield(reserving), reserve.key)
        except asyncio.CancelledError:
            self._apart(self._give_up(reserving))
            raise
        try:
            yield work
        except BaseException as error:
            with _noted_on(error):
                await asyncio.shield(self._apart(self._end(work, has_failed=True)))
            raise
        await asyncio.shield(self._apart(self._end(work, has_failed=False)))

    async def _end(self, work: Work, *, has_failed: bool) -> None:
        with work._naming_hold():
            if (capture := work._capture(has_failed=has_failed)) is None:
                await self.release(work.hold.id)
                return
            try:
                work.entry = await self._send(capture)
            except InvalidRequest:
                await self.release(work.hold.id)
                raise

    async def _give_up(self, reserving: asyncio.Task[Hold]) -> None:
        with suppress(CreditdError):
            await self.release((await reserving).id)

    def _apart(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """In a task of its own, which the caller's cancellation does not reach."""
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task


def _bearer(api_key: str) -> Callable[[httpx2.Request], httpx2.Request]:
    if not ((api_key := api_key.strip()).isascii() and api_key.isprintable() and api_key):
        raise ValueError("That is not an API key.")  # as a header, it would end up in an error's text

    def authorise(request: httpx2.Request) -> httpx2.Request:
        request.headers["Authorization"] = f"Bearer {api_key}"
        return request

    return authorise


@contextmanager
def _noted_on(error: BaseException) -> Iterator[None]:
    """The block's own error matters more than one from ending its hold."""
    try:
        yield
    except CreditdError as failure:
        error.add_note(f"Ending its hold {failure.hold_id} failed too: {failure}")
