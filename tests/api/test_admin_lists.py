from shared.core.errors import Invalid
from shared.flows import closing
from shared.identity.keys import create_key


async def test_keys_are_listed_whole_or_in_pages(world):
    async def ids(query=""):
        return [key["id"] for key in (await world.as_admin("GET", f"/api/v1/admin/keys?{query}")).json()["keys"]]

    for user in ("u1", "u2"):
        await create_key(world.pool, "cdk_", "user", user)
    whole = await ids()
    assert (len(whole), await ids("limit=3"), await ids(f"limit=3&after={whole[2]}")) == (4, whole[:3], whole[3:])


async def test_a_closing_whose_last_step_is_refused_stays_in_the_log(world, monkeypatch):
    async def refuse(*_):
        raise Invalid("invalid_body", "No.")

    monkeypatch.setattr(closing, "_cancel_subscriptions", refuse)
    assert (await world.as_admin("POST", "/api/v1/admin/accounts/close", {"user_id": "u1"})).status_code == 400
    [line] = (await world.as_admin("GET", "/api/v1/admin/log")).json()["lines"]
    assert (line["action"], line["finished"]) == ("close", False)
