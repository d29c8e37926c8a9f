"""The webhook endpoint. Stripe tells its secret only in the answer that makes it, which a crash can lose."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from uuid import uuid4

from shared.gateway.calls import StripeRefused
from shared.gateway.event_types import EVENT_TYPES
from shared.gateway.provisioning import Endpoint, NewEndpoint
from shared.postgres.pool import Pool
from shared.runtime import Runtime
from shared.setup.step import Step

ShowSecret = Callable[[str | None], None]  # None: only Stripe's Dashboard can

_REPEATABLE_S = 23 * 3600  # Stripe repeats an answer for at least a day


async def endpoint_steps(runtime: Runtime, url: str, show: ShowSecret, *, adopt: bool) -> list[Step]:
    provisioning = runtime.gateway.provisioning
    last, endpoints = await recorded_endpoint(runtime.pool), await provisioning.endpoints()
    ours = [endpoint for endpoint in endpoints if provisioning.purpose_of(endpoint)]
    # Another installation's endpoint bears the same mark, so only our own is ever moved.
    unrecorded = (each for each in ours if each.url == url or _key_of(runtime, each))
    found = next((each for each in ours if each.id == last), None) or next(unrecorded, None)
    theirs = next((each for each in endpoints if each.url == url), None)
    if found and (found.url == url or not theirs):
        recovery = Step(f"Show the secret of the webhook endpoint {found.id}", partial(_recover, runtime, found, show))
        return ([] if found.id == last else [recovery]) + _mending(runtime, found, url)
    if theirs and found and not adopt:
        return [
            Step(f"The webhook endpoint {theirs.id} is at {url} already. Delete it, or add --adopt to use it instead")
        ]
    if theirs:
        return _made_by_hand(runtime, theirs, adopt=adopt)
    return [Step(f"Create a webhook endpoint at {url}", partial(_create, runtime, url, last, show))]


async def recorded_endpoint(pool: Pool) -> str | None:
    endpoint: str | None = await pool.fetchval("SELECT webhook_endpoint FROM installation")
    return endpoint


def _faults(endpoint: Endpoint, url: str) -> list[str]:
    faults = [f"move it from {endpoint.url} to {url}"] if endpoint.url != url else []
    faults += ["enable it"] if endpoint.status != "enabled" else []
    return faults + ([f"have it send {', '.join(lacking)}"] if (lacking := endpoint.lacks(EVENT_TYPES)) else [])


def _mending(runtime: Runtime, endpoint: Endpoint, url: str) -> list[Step]:
    update = partial(runtime.gateway.provisioning.update_endpoint, endpoint, url, endpoint.lacks(EVENT_TYPES))
    faults = _faults(endpoint, url)
    return [Step(f"Change the webhook endpoint {endpoint.id}: {'; '.join(faults)}", update)] if faults else []


def _made_by_hand(runtime: Runtime, endpoint: Endpoint, *, adopt: bool) -> list[Step]:
    """A second endpoint at its address would sign with a secret that the receiver does not have."""

    async def take_over() -> None:
        await runtime.gateway.provisioning.update_endpoint(endpoint, endpoint.url, endpoint.lacks(EVENT_TYPES))
        await _record(runtime, endpoint.id)

    faults = "; ".join(_faults(endpoint, endpoint.url))
    if adopt:
        return [Step(f"Take over the webhook endpoint {endpoint.id}{faults and f': {faults}'}", take_over)]
    says = f"The webhook endpoint {endpoint.id} was not made by creditd. Add --adopt, or in the Dashboard: {faults}"
    return [Step(says)] if faults else []


async def _create(runtime: Runtime, url: str, last: str | None, show: ShowSecret) -> None:
    provisioning = runtime.gateway.provisioning
    key = f"{runtime.installation}:{hashlib.sha256(f'{last} {url} {EVENT_TYPES}'.encode()).hexdigest()}"
    try:
        made = await provisioning.create_endpoint(url, EVENT_TYPES, key)
    except StripeRefused as refusal:  # Stripe repeats even a 500 for a day under the key that met it
        if refusal.http_status < 500 or any(each.url == url for each in await provisioning.endpoints()):
            raise
        made = await provisioning.create_endpoint(url, EVENT_TYPES, f"{runtime.installation}:{uuid4().hex}")
    show(made.secret)
    await _record(runtime, made.id)


async def _recover(runtime: Runtime, endpoint: Endpoint, show: ShowSecret) -> None:
    provisioning, key = runtime.gateway.provisioning, _key_of(runtime, endpoint)
    again: NewEndpoint | None = None
    if key and runtime.clock.unix() - endpoint.created < _REPEATABLE_S:
        with suppress(StripeRefused):
            again = await provisioning.create_endpoint(endpoint.url, EVENT_TYPES, key)
    if again and again.id != endpoint.id:  # Stripe had forgotten the key after all
        await provisioning.delete_endpoint(again.id)
    show(again.secret if again and again.id == endpoint.id else None)
    await _record(runtime, endpoint.id)


def _key_of(runtime: Runtime, endpoint: Endpoint) -> str | None:
    """The idempotency key under which this installation made it."""
    purpose = runtime.gateway.provisioning.purpose_of(endpoint) or ""
    return purpose if purpose.startswith(f"{runtime.installation}:") else None


async def _record(runtime: Runtime, endpoint_id: str) -> None:
    await runtime.pool.execute("UPDATE installation SET webhook_endpoint = $1", endpoint_id)
