import pytest

from tests.support.top_ups import Topper


@pytest.fixture
async def ann(world):
    """Has 100 credits, and has agreed to Micro (100 for $15) below 50, up to 3 times a month."""
    await world.give(100)
    topper = Topper(world)
    await topper.agree()
    return topper
