import pytest

from shared.catalog.loading import load_catalog
from shared.core.errors import ConfigError
from tests.support.billing import CATALOG_PATH, bearer

GPT = {"meter": "openai/gpt-5", "units": {"input_tokens": 1200, "output_tokens": 300}}


async def spend(world, key=None, **body):
    return await world.as_service("/spend", {"user_id": "u1", **body}, key)


@pytest.mark.parametrize(
    ("meter", "units", "amount"),
    [
        ("openai/gpt-5", GPT["units"], "-0.45015"),
        ("openai/gpt-5", {"output_tokens": 1}, "-0.001001"),  # 0.0010005, rounded up
        ("openai/gpt-5", {"input_tokens": "0.004", "output_tokens": 1}, "-0.001001"),  # once, and not for each unit
        ("video", {"seconds": 3}, "-0.3"),
        ("video", {"seconds": "1.5", "thumbnails": 9}, "-0.15"),
        ("video", {"thumbnails": 9}, "0"),
        ("video", {}, "0"),
    ],
)
async def test_units_are_summed_exactly_and_rounded_up_once(world, meter, units, amount):
    await world.give(1)
    body = {"user_id": "u1", "meter": meter, "units": units}
    assert (await world.as_service("/check", body)).json() == {
        "allowed": True,
        "amount": amount.lstrip("-"),
        "available": "1",
    }
    entry = (await spend(world, **body)).json()
    assert [entry[name] for name in ("amount", "feature", "units", "owed")] == [amount, meter, units, "0"]
    assert (await world.get("/api/v1/credits/history")).json()["transactions"][0] == entry


async def test_a_cost_of_0_needs_no_credits(world):
    body = {"user_id": "u1", "meter": "video", "units": {"seconds": 0}}
    assert (await spend(world, **body)).json()["amount"] == "0"
    hold = (await world.as_service("/holds", body)).json()
    assert (await world.as_service(f"/holds/{hold['id']}/capture")).json()["amount"] == "0"


@pytest.mark.parametrize(
    ("body", "code", "named"),
    [
        ({"meter": "gpt-6", "units": {"input_tokens": 1}}, "unknown_meter", "gpt-6"),
        ({"meter": "video", "units": {"minutes": 1}}, "unknown_unit", "minutes"),
        ({"meter": "video", "units": {"a\x00": 1}}, "unknown_unit", "a\\x00"),
        *(({"meter": "video", "units": {"seconds": bad}}, "invalid_units", "seconds") for bad in (-1, "x", True, None)),
        ({"meter": "video", "units": {"seconds": 10**11}}, "invalid_amount", "1000000000"),
        ({"meter": "video"}, "invalid_body", "units"),
        ({"units": {"seconds": 1}}, "invalid_body", "meter"),
        ({"amount": 1, **GPT}, "invalid_body", "either"),
        ({}, "invalid_body", "amount"),
        ({"amount": 1, "feature": "x" * 101}, "invalid_body", "feature"),
    ],
)
async def test_a_cost_that_cannot_be_priced_is_refused_by_name(world, body, code, named):
    await world.give(10)
    for path in ("/spend", "/holds", "/check"):
        answer = await world.as_service(path, {"user_id": "u1", **body})
        assert (answer.status_code, answer.json()["code"], named in answer.json()["detail"]) == (400, code, True)
    assert await world.balance() == "10"


@pytest.mark.parametrize("change", [("125", "999"), ("openai/gpt-5", "retired")])
async def test_a_repeat_gets_its_first_answer_whatever_the_catalog_has_become(world, change, tmp_path):
    await world.give(10)
    hold = (await world.as_service("/holds", {"user_id": "u1", **GPT}, "k")).json()["id"]
    calls = [
        ("/spend", {"user_id": "u1", **GPT}),
        (f"/holds/{hold}/capture", GPT),
        ("/holds", {"user_id": "u1", **GPT}),
    ]
    first = [(await world.as_service(*call, "k")).json() for call in calls]
    (tmp_path / "catalog.toml").write_text(CATALOG_PATH.read_text().replace(*change))
    api = await world.another_api(catalog=load_catalog(tmp_path / "catalog.toml"))
    assert [(await world.as_service(*call, "k", api)).json() for call in calls] == first
    other = {"user_id": "u1", "meter": "openai/gpt-5", "units": {"input_tokens": 1}}
    assert [(await world.as_service(path, other, "k", api)).status_code for path, _ in calls] == [409] * 3


async def test_every_field_of_a_spend_is_part_of_what_a_repeat_must_match(world):
    await world.give(10, org_id=7)
    body = {"org_id": 7, "amount": 1}
    assert (await world.as_service("/spend", body, "k")).status_code == 200
    assert (await world.as_service("/spend", body | {"overdraw": False}, "k")).status_code == 200
    for more in ({"feature": "chat"}, {"user_id": "u1"}, {"overdraw": True}):
        assert (await world.as_service("/spend", body | more, "k")).status_code == 409


async def test_an_organisation_pays_and_its_member_and_feature_are_recorded(world):
    await world.give(10, org_id=7)
    body = {"org_id": 7, "user_id": "not-a-member", "feature": "chat", **GPT}
    spent = (await world.as_service("/spend", body)).json()
    hold = (await world.as_service("/holds", body)).json()
    capture = {"org_id": 7, "user_id": "not-a-member", "units": {"input_tokens": 800}}
    captured = (await world.as_service(f"/holds/{hold['id']}/capture", capture)).json()
    assert {(each["feature"], each["member_id"]) for each in (spent, hold, captured)} == {("chat", "not-a-member")}
    assert (captured["amount"], await world.balance("org:7")) == ("-0.1", "9.44985")
    grant = {"org_id": 7, "user_id": "u1", "type": "bonus", "amount": 1, "description": "Whose?"}
    assert (await world.as_admin("POST", "/api/v1/admin/grants", grant)).status_code == 400


async def test_a_check_spends_nothing_and_takes_no_key(world):
    await world.give(10)
    await world.hold(4)
    for body, allowed in (({"amount": 6}, True), ({"amount": 7}, False), ({"amount": 7, "overdraw": True}, True)):
        request = {"json": {"user_id": "u1", **body}, "headers": bearer(world.service_key)}
        answer = await world.http.post("/api/v1/credits/check", **request)
        assert answer.json() == {"allowed": allowed, "amount": str(body["amount"]), "available": "6"}
    assert await world.entries() == [("bonus", "10")]


def test_every_mistake_in_a_meter_is_named(tmp_path):
    meters = '[meters.a]\nrates = { x = -1, y = "1,5", z = nan }\nper = 0\n[meters.b]\n[meters.""]\nrates = {}'
    (tmp_path / "catalog.toml").write_text(f'currency = "usd"\n{meters}')
    with pytest.raises(ConfigError) as refused:
        load_catalog(tmp_path / "catalog.toml")
    named = ["a.rates.x = -1", "a.rates.y = '1,5'", "a.rates.z", "a.per = 0", "b.rates is missing", "meters.''"]
    assert [cause for cause in named if cause not in str(refused.value)] == []


@pytest.mark.parametrize(("seconds", "cost"), [(0.0012345678901234567, "-0.000124"), (5e-324, "-0.000001")])
async def test_a_float_counts_as_it_prints(world, seconds, cost):
    await world.give(1)
    answer = await world.as_service("/spend", {"user_id": "u1", "meter": "video", "units": {"seconds": seconds}})
    assert answer.json()["amount"] == cost


async def test_the_same_units_on_another_meter_are_another_capture(world):
    await world.give(10)
    path, units = f"/holds/{await world.hold(5)}/capture", {"units": {"seconds": 3}}
    assert "need a `meter`" in (await world.as_service(path, units)).json()["detail"]
    answers = [await world.as_service(path, units | {"meter": meter}) for meter in ("video", "video", "other")]
    assert [answer.status_code for answer in answers] == [200, 200, 409]


@pytest.mark.parametrize("path", ["/spend", "/holds"])
@pytest.mark.parametrize(
    ("body", "code"),
    [
        ({}, "invalid_body"),
        ({"user_id": "u1"}, "invalid_body"),
        ({"user_id": "u1", "amount": None}, "invalid_amount"),
        ({"amount": 1}, "invalid_account"),
    ],
)
async def test_a_request_without_a_meter_is_refused_with_the_codes_of_the_first_release(world, path, body, code):
    assert (await world.as_service(path, body)).json()["code"] == code
