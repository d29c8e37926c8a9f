"""The WebSocket: the balance on connect and after each change, and each payment as it settles."""

import asyncio
import random
import time
from collections.abc import Awaitable
from contextlib import ExitStack, suppress
from decimal import Decimal
from typing import TypeVar

import msgspec
from starlette.websockets import WebSocket, WebSocketDisconnect

from services.api.auth import BEARER_PROTOCOL, Access, Caller
from services.api.parsing import parse_query
from services.api.routing import AccountQuery, Api
from services.http.web import as_problem, encode_json, error_response, out_of_time
from shared.core import deadline
from shared.identity.accounts import org_account
from shared.ledger.model import Account
from shared.redis.live import Watch, key_topic
from shared.views import Balance, PaymentRecord

T = TypeVar("T")

SOCKET_PATH = "/api/ws"

_SEND_TIMEOUT_S = 10
_RECHECK_S = (20, 30)  # a crash can lose a change notice; random, so that sockets do not all re-read at once
_POLICY, _RESTARTING, _TRY_LATER = 1008, 1012, 1013


async def serve_socket(api: Api, socket: WebSocket) -> None:
    with ExitStack() as stack:
        try:
            query = parse_query(socket, AccountQuery)
            began = time.monotonic()
            caller = await _in_time(api.guard.admit(socket, Access.USER))
            # Check the cap on sockets before the membership, so that a socket over the cap costs no query for that.
            organisation = None if query.org_id is None else org_account(query.org_id)
            stack.enter_context(api.waiting.place("sockets", caller.acting_for(query.user_id), organisation))
            account = await _in_time(api.guard.account(caller, query.user_id, query.org_id), time.monotonic() - began)
        except Exception as error:
            await socket.send_denial_response(error_response(error))
            return
        await _serve(api, socket, query, caller, account)


async def _in_time(work: Awaitable[T], spent_s: float = 0) -> T:
    try:
        return await deadline.within(work, deadline.REQUEST_S - spent_s)
    except TimeoutError:
        raise out_of_time() from None


async def _serve(api: Api, socket: WebSocket, query: AccountQuery, caller: Caller, account: str) -> None:
    await socket.accept(BEARER_PROTOCOL if BEARER_PROTOCOL in socket.scope.get("subprotocols", ()) else None)
    with api.listener.watch(account, *([key_topic(caller.key_id)] if caller.key_id else [])) as watch:
        pushing = asyncio.create_task(_push(api, socket, query, watch))
        reading = asyncio.create_task(_until_closed(socket))
        try:
            await asyncio.wait((pushing, reading), return_when=asyncio.FIRST_COMPLETED)
        finally:
            pushing.cancel()
            reading.cancel()


async def _read(api: Api, socket: WebSocket, query: AccountQuery) -> tuple[Caller, Account]:
    caller = await api.guard.admit(socket, Access.USER)  # the key may be revoked by now, or the token expired
    account_id = await api.guard.account(caller, query.user_id, query.org_id)
    return caller, await api.runtime.ledger.account_with_allowance(account_id)


async def _until_closed(socket: WebSocket) -> None:
    while (await socket.receive())["type"] != "websocket.disconnect":
        pass


async def _push(api: Api, socket: WebSocket, query: AccountQuery, watch: Watch) -> None:
    """Nothing is queued for a slow client: when it is ready again, it gets the balance as it is by then."""
    sent, settled = None, list[str]()
    code, reason = _RESTARTING, "restarting"
    try:
        while not api.listener.closing:
            caller, account = await _in_time(_read(api, socket, query))
            balance = Balance.of(account, caller.acting_for(query.user_id))
            # Also send after reconnecting to Redis, as change notices may have been missed meanwhile.
            if sent != (latest := (balance, account.last_entry, api.listener.connections)):
                sent = latest
                await _send(socket, "balance", balance)
            for session_id in settled:
                if (payment := await _in_time(api.payments.submit(session_id))) and payment.account == account.id:
                    await _send(socket, "payment", PaymentRecord.of(payment))
            pause_s = random.uniform(*_RECHECK_S)
            settled = await watch.wait(min(pause_s, caller.expires_at - time.time()) if caller.expires_at else pause_s)
    except WebSocketDisconnect:
        return
    except _TooSlow:
        code, reason = _TRY_LATER, "too_slow"
    except Exception as error:
        problem = as_problem(error)
        code, reason = _POLICY if problem.status < 500 else _TRY_LATER, problem.code
    with suppress(WebSocketDisconnect, RuntimeError, TimeoutError):  # the client may be gone already
        await asyncio.wait_for(socket.close(code, reason), 1)


class _TooSlow(Exception):
    pass


async def _send(socket: WebSocket, kind: str, content: Balance | PaymentRecord) -> None:
    message = {"type": kind} | msgspec.to_builtins(content, builtin_types=[Decimal])
    try:
        async with asyncio.timeout(_SEND_TIMEOUT_S):
            await socket.send_text(encode_json(message).decode())
    except TimeoutError:
        raise _TooSlow from None
