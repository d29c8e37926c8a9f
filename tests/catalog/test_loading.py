import pytest

from shared.catalog.loading import load_catalog
from shared.core.errors import ConfigError
from tests.support.billing import CATALOG_PATH


def test_every_catalog_mistake_is_named_by_its_key(tmp_path):
    text = CATALOG_PATH.read_text()
    for old, new in [
        ("credits = 100\n", "credit = 100\n"),
        ("price = 10000", "price = 100.0"),
        ("trial_days = 14", "trial_days = -1"),
    ]:
        text = text.replace(old, new, 1)
    (tmp_path / "catalog.toml").write_text(text.replace('stripe_price = "price_pro_year"', 'stripe = "x"'))
    with pytest.raises(ConfigError) as refusal:
        load_catalog(tmp_path / "catalog.toml")
    message = str(refusal.value)
    named = [
        "micro.credits is missing",
        "micro.credit is not a known key",
        "large.price = 100.0",
        "professional.trial_days",
        "yearly.stripe is",
    ]
    assert [cause for cause in named if cause not in message] == []


@pytest.mark.parametrize("name", ["gpt-4.1", "model-3.5.1"])
def test_an_id_with_a_dot_is_told_to_take_quotes(tmp_path, name):
    (tmp_path / "catalog.toml").write_text(f'currency = "usd"\n[meters.{name}]\nrates.tokens = 1')
    with pytest.raises(ConfigError, match=rf'quote an id that has a dot, as in \[meters."{name}"\]$'):
        load_catalog(tmp_path / "catalog.toml")


def test_a_stripe_price_cannot_belong_to_two_plans(tmp_path):
    (tmp_path / "catalog.toml").write_text(CATALOG_PATH.read_text().replace("price_basic_old", "price_pro_month"))
    with pytest.raises(ConfigError, match="price_pro_month is named more than once"):
        load_catalog(tmp_path / "catalog.toml")
