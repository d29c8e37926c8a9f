import asyncio
import json
import random
import time

import pytest

from services.receiver.webhook import WEBHOOK_PATH
from services.sandbox import encode, sign
from shared.inbox.queue import Queue
from tests.support.billing import WEBHOOK_SECRET, bearer, token

EVENT = b'{"id": "evt_1", "object": "event", "type": "ping", "created": 1, "data": {"object": {}}}'
THIN = b'{"id": "evt_1", "object": "v2.core.event", "type": "v1.invoice.paid", "related_object": {"id": "in_1"}}'
DEEP = EVENT.replace(b"{}", b"[" * 200_000 + b"]" * 200_000)


def signed(body=EVENT, age_s=0, secret=WEBHOOK_SECRET):
    return sign(body, secret, int(time.time()) - age_s)


async def post(world, body, header):
    return await world.http.post(WEBHOOK_PATH, content=body, headers={"Stripe-Signature": header} if header else {})


async def backlog(world):
    return await Queue(world.runtime.redis).backlog()


async def test_what_is_not_a_freshly_signed_event_gets_400_and_learns_nothing(world, logs):
    refused = {
        "no header": (EVENT, None),
        "too old": (EVENT, signed(age_s=310)),
        "too far ahead": (EVENT, signed(age_s=-310)),
        "years ahead": (EVENT, signed(age_s=-(10**9))),
        "beyond any clock": (EVENT, signed(age_s=-(10**400))),
        "another secret": (EVENT, signed(secret="whsec_other")),
        "a blank secret": (EVENT, signed(secret="")),
        "another body": (EVENT + b" ", signed()),
        "not UTF-8": (b"\xff\xfe", signed(b"\xff\xfe")),
        "a signature that is not ASCII": (EVENT, f"t={int(time.time())},v1=é".encode()),
        "a space after the comma": (EVENT, signed().replace(",", ", ")),
        "v1 with no value": (EVENT, f"t={int(time.time())},v1"),
        "no time": (EVENT, signed().partition(",")[2]),
        "only v0": (EVENT, signed().replace("v1=", "v0=")),
        "a fresh time after a stale one": (EVENT, f"{signed(age_s=400)},t={int(time.time())}"),
        "a probe for the secret": (EVENT, signed(secret="whsec_other") + ",secret=***"),
        **{repr(body[:30]): (body, signed(body)) for body in (b"{}", b"[]", b"", b"hello", THIN, DEEP)},
    }
    for case, (body, header) in refused.items():
        answer = await post(world, body, header)
        assert (answer.status_code, answer.headers["content-type"]) == (400, "application/problem+json"), case
        assert WEBHOOK_SECRET[-4:] not in answer.text
        assert "characters long" not in answer.text
    assert WEBHOOK_SECRET[-4:] not in str(logs)
    assert (await backlog(world)).events == 0


@pytest.mark.settings(STRIPE_WEBHOOK_SECRET=f"whsec_old , {WEBHOOK_SECRET}")
async def test_any_one_good_signature_by_any_listed_secret_is_enough(world):
    headers = [
        signed(),
        signed(secret="whsec_old"),
        signed(age_s=290),
        signed(age_s=-290),
        signed() + ",v1=00,v0=00,x=y",
    ]
    assert [(await post(world, EVENT, header)).status_code for header in headers] == [200] * 5
    assert (await backlog(world)).events == 5


@pytest.mark.parametrize(("path", "limit"), [(WEBHOOK_PATH, 2 * 2**20), ("/api/payments/checkout", 64 * 1024)])
@pytest.mark.parametrize("chunked", [False, True])
async def test_a_body_over_the_limit_gets_413_before_it_has_all_been_sent(world, path, limit, chunked):
    reader, writer = await asyncio.open_connection("127.0.0.1", world.http.base_url.port)
    framing = "Transfer-Encoding: chunked" if chunked else f"Content-Length: {limit + 1}"
    writer.write(f"POST {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token()}\r\n{framing}\r\n\r\n".encode())
    if chunked:
        writer.write(b"%x\r\n" % 10**9 + b" " * (limit + 1))
    assert b" 413 " in await asyncio.wait_for(reader.readline(), 10)
    writer.close()
    await writer.wait_closed()


async def test_a_body_of_exactly_the_limit_is_taken(world):
    assert (await world.post_webhook(EVENT.ljust(2 * 2**20))).status_code == 200


async def test_an_absurdly_nested_api_body_gets_400(world):
    body = b'{"packId": "micro", "x": ' + b"[" * 60_000
    answer = await world.http.post("/api/payments/checkout", content=body, headers=bearer(token()))
    assert (answer.status_code, answer.json()["code"]) == (400, "invalid_body")


async def test_with_redis_down_the_answer_is_503_and_with_redis_back_200(world, stores):
    stores.valkey.stop()
    try:
        answer = await world.post_webhook(EVENT)
        assert (answer.status_code, answer.headers["retry-after"]) == (503, "5")
        assert [(await world.http.get(path)).status_code for path in ("/healthz", "/readyz")] == [200, 503]
    finally:
        stores.valkey.start()
    assert (await world.post_webhook(EVENT)).status_code == 200


@pytest.mark.settings(CREDITD_MAX_BACKLOG_MB="1")
async def test_a_backlog_at_its_bound_gives_503_until_it_drains(world):
    bulky = encode(json.loads(EVENT) | {"noise": random.Random(1).randbytes(600_000).hex()})
    assert [(await world.post_webhook(bulky)).status_code for _ in range(3)] == [200, 200, 503]
    queue = Queue(world.runtime.redis)
    for job_id in await queue.claim(10):
        await queue.finish(job_id)
        await queue.finish(job_id)  # as a worker that was frozen past its lease would
    assert (await backlog(world)).bytes == 0
    assert (await world.post_webhook(bulky)).status_code == 200


async def test_deliveries_that_arrive_together_share_jobs_that_never_expire(world):
    await asyncio.gather(*(world.post_webhook(EVENT) for _ in range(60)))
    jobs = await world.runtime.redis.keys("arq:job:*")
    assert (await backlog(world)).events == 60
    assert len(jobs) < 60
    assert {await world.runtime.redis.ttl(job) for job in jobs} == {-1}
