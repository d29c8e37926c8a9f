import asyncio
from contextlib import suppress

import httpx2
import pytest
import stripe
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

from services.sandbox import Courier, Faults, create_app

SECRET = "whsec_sandbox"


class Receiver:
    def __init__(self):
        self.ids = []
        self.refusals = 0

    async def receive(self, request):
        event = stripe.Webhook.construct_event(await request.body(), request.headers["stripe-signature"], SECRET)
        if self.refusals:
            self.refusals -= 1
            return Response(status_code=503)
        self.ids.append(event.id)
        return Response()


@pytest.fixture
def receiver():
    return Receiver()


@pytest.fixture
async def courier(sandbox, shop, serve, receiver):
    shop.buy()  # before the courier, so never sent
    url = serve(Starlette(routes=[Route("/", receiver.receive, methods=["POST"])]))
    courier = Courier(sandbox, url, SECRET, retry_delays_s=(0.01, 0.01))
    task = asyncio.create_task(courier.run())
    yield courier
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task


def new_ids(sandbox):
    return [event["id"] for event in sandbox.events[3:]]


async def test_new_events_arrive_signed_and_in_order(sandbox, shop, courier, receiver):
    await asyncio.to_thread(shop.subscribe)
    await courier.drained()
    assert receiver.ids == new_ids(sandbox)
    assert sandbox.webhook_endpoints == [{"url": courier.webhook_url, "enabled_events": ["*"]}]


@pytest.mark.parametrize(("refusals", "delivered"), [(2, 1), (3, 0)])
async def test_refused_event_is_retried_up_to_a_bound(sandbox, courier, receiver, refusals, delivered):
    receiver.refusals = refusals
    sandbox.create_customer({})
    await courier.drained()
    assert (len(receiver.ids), courier.abandoned) == (delivered, 1 - delivered)


async def test_faults_duplicate_and_reorder(sandbox, shop, courier, receiver):
    courier.faults = Faults(duplicate=1, reorder=1, delay=0.5, delay_s=0.05)
    shop.subscribe()
    await courier.drained()
    assert sorted(receiver.ids) == sorted(new_ids(sandbox) * 2)
    assert list(dict.fromkeys(receiver.ids)) != new_ids(sandbox)


async def test_events_are_dropped_while_the_control_says_so(sandbox, shop, courier, receiver):
    transport = httpx2.ASGITransport(create_app(sandbox, courier))
    async with httpx2.AsyncClient(transport=transport, base_url=sandbox.base_url) as http:
        await http.post("/control/faults", json={"drop": 1})
        shop.buy()
        await http.post("/control/faults", json={})
        assert "3 dropped" in (await http.get("/")).text
    shop.buy()
    await courier.drained()
    assert receiver.ids == new_ids(sandbox)[3:]
