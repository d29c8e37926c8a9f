import asyncio
from uuid import uuid4

from tests.support.billing import DAY
from workers.jobs import expire_credits


async def figures(world):
    balance = (await world.get("/api/v1/credits/balance")).json()
    return tuple(balance[f"credit_{name}"] for name in ("balance", "held", "available", "deficit"))


async def test_part_of_a_hold_is_captured_and_the_rest_released(world):
    await world.give(100)
    body = {"user_id": "u1", "amount": "60", "expires_in": 60, "description": "LLM call", "reference_id": "job-1"}
    reserved = await world.as_service("/holds", body, "k")
    hold = reserved.json()
    assert (reserved.status_code, hold["status"], hold["expires_at"]) == (201, "active", "2037-01-31T12:01:00Z")
    assert await figures(world) == ("100", "60", "40", "0")
    assert (await world.as_service("/spend", {"user_id": "u1", "amount": "41"})).status_code == 402
    path = f"/holds/{hold['id']}/capture"
    assert (await world.as_service(path, {"amount": "61"})).status_code == 400
    assert (await world.as_service(path, {"user_id": "u2"})).status_code == 404

    captures = await asyncio.gather(*(world.as_service(path, {"amount": "12.5"}) for _ in range(10)))
    assert {answer.text for answer in captures} == {(await world.as_service(path, {"amount": "12.5"})).text}
    assert [captures[0].json()[name] for name in ("amount", "description", "reference_id")] == [
        "-12.5",
        "LLM call",
        "job-1",
    ]
    assert await figures(world) == ("87.5", "0", "87.5", "0")
    assert (await world.as_service(path, {"amount": "13"})).status_code == 409
    assert (await world.as_service(f"/holds/{hold['id']}/release")).status_code == 409
    assert (await world.as_service("/holds", body, "k")).json() == hold


async def test_a_release_can_be_repeated_and_ends_the_hold(world):
    await world.give(10)
    hold = await world.hold(10)
    assert [(await world.as_service(f"/holds/{hold}/release")).json()["status"] for _ in range(2)] == ["released"] * 2
    assert (await world.as_service(f"/holds/{hold}/capture")).json()["code"] == "hold_released"
    assert (await world.as_service(f"/holds/{uuid4()}/release")).status_code == 404
    assert (
        await world.as_service("/holds", {"user_id": "u1", "amount": 1, "expires_in": 7 * DAY + 1})
    ).status_code == 400
    assert await figures(world) == ("10", "0", "10", "0")


async def test_a_hold_times_out_with_or_without_the_sweep(world):
    await world.give(10)
    first, _second = await world.hold(4, expires_in=60), await world.hold(6, expires_in=120)
    world.clock.advance(60)
    assert (await world.as_service(f"/holds/{first}/capture")).json()["code"] == "hold_expired"
    assert await figures(world) == ("10", "6", "4", "0")
    world.clock.advance(60)
    await expire_credits(world.runtime)
    assert await world.pool.fetchval("SELECT held FROM accounts") == 0


async def test_held_credits_can_be_captured_after_their_grant_expires(world):
    await world.give(100, expires_in_s=60)
    hold = await world.hold(70)
    world.clock.advance(61)
    assert await figures(world) == ("70", "70", "0", "0")
    await world.as_service(f"/holds/{hold}/capture", {"amount": "50"})
    assert await world.entries() == [
        ("bonus", "100"),
        ("expiration", "-30"),
        ("consumption", "-50"),
        ("expiration", "-20"),
    ]


async def test_held_credits_can_be_captured_after_a_refund_and_the_rest_pays_the_deficit(world):
    payment = world.stripe.buy()
    await world.deliver()
    hold = await world.hold(70)
    world.stripe.refund(payment)
    await world.deliver()
    assert await figures(world) == ("70", "70", "0", "70")
    await world.as_service(f"/holds/{hold}/capture", {"amount": "50"})
    assert await figures(world) == ("0", "0", "0", "50")


async def test_credits_that_were_held_refunded_and_expired_but_never_spent_leave_no_deficit(world):
    subscription = world.stripe.subscribe()
    world.stripe.cancel(subscription)
    await world.advance(27 * DAY)
    await world.hold(1000, expires_in=7 * DAY)
    world.stripe.refund(world.stripe.latest_payment(subscription))
    await world.advance(DAY)
    assert await figures(world) == ("1000", "1000", "0", "1000")
    await world.advance(7 * DAY)
    assert await figures(world) == ("0", "0", "0", "0")
