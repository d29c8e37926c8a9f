from shared.core.currencies import major_units


def test_major_units_follow_the_currency():
    assert [str(major_units(1299, currency)) for currency in ("usd", "jpy", "kwd")] == ["12.99", "1299", "1.299"]
