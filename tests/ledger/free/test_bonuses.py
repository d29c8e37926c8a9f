import asyncio

import pytest
from msgspec.structs import replace

from shared.catalog.model import Bonus
from tests.support.billing import DAY


async def claim(world, bonus="signup", key=None, http=None, **account):
    return await world.as_service("/bonuses", {"bonus": bonus, **(account or {"user_id": "u1"})}, key, http)


async def under(world, **bonuses):
    return await world.another_api(catalog=replace(world.runtime.catalog, bonuses=bonuses))


async def test_a_bonus_is_given_once_however_it_races_and_even_after_it_has_expired(world):
    apis = [world.http, await world.another_api(), await world.another_api()]
    answers = await asyncio.gather(*(claim(world, http=http) for http in apis * 10))
    [first] = {answer.raise_for_status().text for answer in answers}
    assert await world.grants() == [("50", "2037-03-02T12:00:00Z")]
    await world.advance(30 * DAY)
    assert (await claim(world)).text == first
    assert await world.entries() == [("bonus", "50"), ("expiration", "-50")]
    assert (await claim(world, org_id=7)).json()["balance_after"] == "50"


async def test_one_that_is_not_once_is_given_for_each_key(world):
    entries = [(await claim(world, "referral", key)).json() for key in ("a", "b", "a")]
    assert [entry["balance_after"] for entry in entries] == ["5", "10", "5"]
    shown = [entries[0][field] for field in ("type", "description", "reference_type", "reference_id")]
    assert shown == ["bonus", "Thanks for the referral", "bonus", "referral"]
    assert (await claim(world, "signup", "a")).json()["code"] == "idempotency_key_reused"
    assert await world.grants() == [("5", None)] * 2


async def test_claims_outlast_changes_to_the_catalog(world):
    first = (await claim(world, "referral", "a")).json()
    assert (await claim(world, "referral", "b", await under(world, referral=Bonus(999)))).json() == first
    assert (await claim(world, "referral", "a", await under(world))).json() == first


@pytest.mark.parametrize(
    ("body", "code", "cause"),
    [
        ({"user_id": "u1", "bonus": "sigup"}, "unknown_bonus", "'sigup'. The catalog has: signup, referral"),
        ({"user_id": "u1", "bonus": "signup", "amount": 5000}, "invalid_body", "amount"),
        ({"bonus": "signup"}, "invalid_account", "user_id"),
    ],
)
async def test_a_bad_claim_names_its_cause_and_gives_nothing(world, body, code, cause):
    answer = (await world.as_service("/bonuses", body)).json()
    assert (answer["code"], cause in answer["detail"], await world.entries()) == (code, True, [])
