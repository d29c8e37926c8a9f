import pytest

from tests.support.top_ups import Topper


@pytest.fixture(params=[False, True], ids=["with Redis", "Redis lost"])
def losing_redis(request):
    return request.param


@pytest.fixture
async def topper(world):
    """Has 60 credits, and a rule that buys 100 below 50, once a month."""
    await world.give(60)
    await (customer := Topper(world)).agree(max_per_month=1)
    return customer
