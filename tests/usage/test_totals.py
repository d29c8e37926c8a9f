from shared.admin.audit import audit
from shared.usage import store
from tests.support.billing import DAY, bearer


async def report(world, **query):
    answer = await world.http.get(
        "/api/v1/credits/usage", params={"orgId": 7} | query, headers=bearer(world.service_key)
    )
    found = answer.raise_for_status().json()
    return found["total"], [(row["key"], row["amount"], row["count"]) for row in found["rows"]]


async def spend(world, amount, **more):
    return (await world.as_service("/spend", {"org_id": 7, "amount": amount, **more})).raise_for_status().json()["id"]


async def undo(world, entry, **body):
    (await world.as_service(f"/spends/{entry}/undo", {"org_id": 7, **body})).raise_for_status()


async def test_usage_includes_what_was_owed_and_leaves_out_what_was_undone_on_the_day_it_was_spent(world):
    await world.give(20, org_id=7)
    chat = await spend(world, 5, feature="chat", user_id="ann")
    mistake = await spend(world, 4, feature="export", user_id="bob")
    await spend(world, 1)
    world.clock.advance(DAY)
    await undo(world, chat, amount=2)
    await undo(world, mistake)
    await spend(world, 30, feature="chat", user_id="bob", overdraw=True)
    assert await report(world) == ("34", [("2037-01-31", "4", 2), ("2037-02-01", "30", 1)])
    assert await report(world, group_by="feature") == ("34", [("chat", "33", 2), (None, "1", 1)])
    assert await report(world, group_by="member") == ("34", [("bob", "30", 1), ("ann", "3", 1), (None, "1", 1)])
    assert await report(world, group_by="member", **{"from": "2037-02-01"}) == ("30", [("bob", "30", 1)])
    assert (await report(world, to="2037-01-31"))[0] == "4"
    world.clock.advance(29 * DAY)
    assert ((await report(world))[0], (await report(world, **{"from": "0001-01-01"}))[0]) == ("30", "34")
    assert await report(world, to="0001-01-01") == ("0", [])


async def test_a_user_reads_their_own_usage_and_only_spends_count(world):
    await world.give(10, expires_in_s=60)
    await world.as_service(f"/holds/{await world.hold(5)}/capture", {"amount": 2})
    await world.hold(1)
    world.clock.advance(61)
    assert (await world.get("/api/v1/credits/usage")).json()["total"] == "2"
    assert (await world.get("/api/v1/credits/usage", "u2")).json() == {"total": "0", "rows": []}
    assert (await world.get("/api/v1/credits/usage", orgId=7)).status_code == 403
    for query in ({"group_by": "week"}, {"from": "today"}, {"from": "2037-02-02", "to": "2037-02-01"}):
        assert (await world.get("/api/v1/credits/usage", **query)).status_code == 400


async def test_a_new_feature_on_every_spend_makes_a_bounded_report_that_still_adds_up(world):
    await world.give(1000, org_id=7)
    await spend(world, 50, feature="chat")
    items = [{"org_id": 7, "amount": 1, "feature": f"job-{n}", "idempotency_key": str(n)} for n in range(500)]
    last = (await world.as_service("/spend/batch", {"items": items})).json()["results"][-1]["entry"]["id"]
    await spend(world, 50, feature="chat")
    await undo(world, last)
    total, rows = await report(world, group_by="feature")
    assert (total, len(rows), rows[:2]) == ("599", 201, [(store.OTHER, "300", 300), ("chat", "100", 2)])
    assert await world.pool.fetchval("SELECT count(*) FROM usage_totals") == 202


async def test_a_report_shows_the_largest_labels_and_sums_the_rest(world):
    await world.give(10_000, org_id=7)
    for day in range(3):
        items = [
            {"org_id": 7, "user_id": f"{day}-{n}", "amount": 3 - day, "idempotency_key": f"{day}-{n}"}
            for n in range(1000)
        ]
        (await world.as_service("/spend/batch", {"items": items})).raise_for_status()
        world.clock.advance(DAY)
    total, rows = await report(world, group_by="member")
    assert (total, len(rows), rows[0]) == ("6000", store.MAX_ROWS + 1, (store.OTHER, "1000", 1000))


async def test_the_audit_compares_the_totals_with_the_ledger(world):
    await world.give(10, org_id=7)
    await spend(world, 3, feature="chat")
    for change, back in (
        ("amount = amount + 1 WHERE kind = 'day'", "amount = amount - 1 WHERE kind = 'day'"),
        ("count = 2 WHERE kind = 'feature'", "count = 1"),
        ("label = 'other' WHERE kind = 'feature'", "label = 'chat' WHERE kind = 'feature'"),
    ):
        await world.pool.execute(f"UPDATE usage_totals SET {change}")
        assert {each.check for each in (await audit(world.pool)).differences} == {"usage totals equal the ledger"}
        await world.pool.execute(f"UPDATE usage_totals SET {back}")
