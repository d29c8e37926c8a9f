import pytest

from tests.support.billing import CATALOG_PATH
from tests.support.world import open_world

FREE = """
[allowance]
credits = 100

[bonuses.signup]
credits = 50
expires_days = 30

[bonuses.referral]
credits = 5
once = false
name = "Thanks for the referral"

[packs.sprint]
name = "Sprint"
credits = 40
price = 400
expires_days = 30

[packs.season]
name = "Season"
credits = 500
price = 4000
expires_days = 365
"""


@pytest.fixture
async def world(stores, request, tmp_path):
    """With free and expiring credits. Pro keeps a month's credits for two months more."""
    text = CATALOG_PATH.read_text().replace("trial_days = 14", "trial_days = 14\nrollover_months = 2")
    text = text.replace("max_per_checkout = 10000", "expires_days = 7") + FREE
    if not getattr(request.module, "HAS_ALLOWANCE", False):
        text = text.replace("[allowance]\ncredits = 100", "")
    (tmp_path / "catalog.toml").write_text(text)
    async with open_world(stores, CREDITD_CATALOG=str(tmp_path / "catalog.toml")) as opened:
        yield opened
