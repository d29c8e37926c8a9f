from redis.asyncio.sentinel import MasterNotFoundError

from shared.postgres import background
from tests.support.world import eventually


async def test_a_check_that_keeps_failing_is_logged_once_and_an_outage_never(monkeypatch, logs):
    monkeypatch.setattr(background, "CHECK_EVERY_S", 0)
    faults = [ConnectionResetError(), MasterNotFoundError(), KeyError("a"), KeyError("b"), None, KeyError("c")]

    async def check():
        if faults and (fault := faults.pop(0)):
            raise fault

    async with background.repeating(check):
        await eventually(lambda: not faults)
    assert [line["exc_info"].args for line in logs] == [("a",), ("c",)]
