import codecs
import re
from pathlib import Path

import pytest

from shared.catalog.loading import load_catalog
from shared.config import settings
from shared.config.environment import read_environment
from shared.config.misspelt import misspelt_settings
from shared.config.settings import origin_of, settings_from
from shared.core.errors import ConfigError
from tests.support.billing import CATALOG, CATALOG_PATH, environment

GOOD = environment("postgres://u:p@db/creditd", "redis://cache", "http://127.0.0.1:1")
SAVED_AS = {
    "a BOM": lambda text: codecs.BOM_UTF8 + text.encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "stray spaces": lambda text: text.replace("\n", " \t\n  ").replace('"usd"', '" USD "').encode(),
    "single quotes": lambda text: text.replace('"', "'").encode(),
}


def mistakes_in(values):
    with pytest.raises(ConfigError) as refused, settings_from(values) as read:
        read.receiver(), read.core(), read.api()
    return str(refused.value)


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_files_read_the_same_however_they_were_saved(tmp_path, save):
    (tmp_path / "catalog.toml").write_bytes(save(CATALOG_PATH.read_text()))
    assert load_catalog(tmp_path / "catalog.toml") == CATALOG
    (tmp_path / ".env").write_bytes(save('X_ONE=a$b${c}#d\n# a note\nexport X_TWO = "two words"\nX_THREE=3 # why\n'))
    values = read_environment(tmp_path / ".env")
    assert [values[name] for name in ("X_ONE", "X_TWO", "X_THREE")] == ["a$b${c}#d", "two words", "3"]


def test_the_environment_wins_over_the_file(tmp_path, monkeypatch):
    (tmp_path / ".env").write_text("X_ONE=file\nX_TWO=file\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("X_ONE", ' "environment" ')
    assert [read_environment()[name] for name in ("X_ONE", "X_TWO")] == ["environment", "file"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"A=1\nB='open\n", "Line 2"),
        (b"\n\nA=1\n\n \r\n# note\n\n  two words\n", "Line 8 "),
        (b'A="1\n2"\n\nB C', "Line 4 "),
        (b"A=1\nB=caf\xe9", "Line 2 of .* is not UTF-8"),
    ],
)
def test_an_unreadable_env_file_names_the_line(tmp_path, content, cause):
    (tmp_path / ".env").write_bytes(content)
    with pytest.raises(ConfigError, match=cause):
        read_environment(tmp_path / ".env")


def test_one_message_names_everything_that_is_missing():
    message = mistakes_in({})
    assert [name for name in GOOD if name not in message] == ["CREDITD_STRIPE_API_BASE"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("DATABASE_URL", "mysql://root:hunter2@db"),
        ("REDIS_URL", "hunter2@cache:6379"),
        ("STRIPE_SECRET_KEY", "pk_test_hunter2"),
        ("STRIPE_WEBHOOK_SECRET", "whsec_a,hunter2"),
        ("CREDITD_JWT_SECRET", "hunter2"),
        ("CREDITD_JWKS_URL", "https://idp.example/hunter2"),
        ("CREDITD_SUCCESS_URL", "app.example/hunter2"),
        ("CREDITD_ALLOWED_ORIGINS", "*"),
        ("CREDITD_POOL_SIZE", "0"),
        ("CREDITD_PROMOTION_CODES", "hunter2"),
        ("CREDITD_JWT_USER_CLAIM", "sub=hunter2"),
        ("CREDITD_JWT_ORG_CLAIM", "o.id,hunter2"),
        ("CREDITD_JWT_BILLING_CLAIM", "hunter2"),
        ("CREDITD_JWT_BILLING_CLAIM", "role=hunter2"),  # with no claim for the organisation
        ("CREDITD_JWT_REQUIRE", "client_id=hunter2,other"),
        ("CREDITD_JWT_REQUIRE", "client_id=hunter2| "),
        ("CREDITD_JWT_REQUIRE", "client_id= ,a=hunter2"),
        ("CREDITD_JWT_REQUIRE", "orgs.*.role=hunter2"),
    ],
)
def test_a_wrong_setting_is_named_and_its_value_is_not(name, value):
    message = mistakes_in(GOOD | {name: value})
    assert name in message
    assert "hunter2" not in message


def test_a_switch_is_read_as_people_write_it():
    for words, meant in (("on ON true True 1 yes", True), ("off false FALSE 0 no", False)):
        for word in words.split():
            with settings_from(GOOD | {"CREDITD_PROMOTION_CODES": word}) as read:
                assert read.api().promotion_codes is meant


def test_every_setting_that_is_read_is_among_the_names():
    read = re.findall(r"\b(?:CREDITD|STRIPE|DATABASE|REDIS)_[A-Z_]+", Path(settings.__file__).read_text())
    assert set(read) == set(settings.NAMES)


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("CREDITD_JWT_AUDIENCES", " Did you mean CREDITD_JWT_AUDIENCE?"),
        ("CREDITD_JWT_REQUIRED", " Did you mean CREDITD_JWT_REQUIRE?"),
        ("CREDITD_DATABASE_URL", " Did you mean DATABASE_URL?"),
        ("CREDIT_POOL_SIZE", " Did you mean CREDITD_POOL_SIZE?"),
        ("creditd_instance", " Did you mean CREDITD_INSTANCE?"),
        ("CREDITD_COLOUR", ""),
    ],
)
def test_a_misspelt_setting_is_named_with_the_right_one(name, hint):
    assert misspelt_settings(GOOD | {name: "hunter2"}) == [f"{name} is not a setting, and is ignored.{hint}"]


def test_other_programs_variables_are_not_taken_for_slips():
    linked = {"CREDITD_API_SERVICE_HOST": "h", "CREDITD_PORT": "tcp://h:80", "CREDITD_PORT_80_TCP_PROTO": "tcp"}
    assert misspelt_settings(linked | {"CREDITD": "x", "CREDIT_LIMIT": "5", "JWT_SECRET": "x"}) == []


def test_a_provider_needs_an_issuer_and_an_audience_which_may_be_none():
    provider = GOOD | {"CREDITD_JWT_SECRET": "", "CREDITD_JWKS_URL": "https://idp.example/keys"}
    assert "CREDITD_JWT_ISSUER" in mistakes_in(provider)
    assert "CREDITD_JWT_AUDIENCE" in mistakes_in(provider)
    with settings_from(provider | {"CREDITD_JWT_ISSUER": "idp", "CREDITD_JWT_AUDIENCE": "none"}) as read:
        assert read.api().tokens.audience is None


def test_origins_are_written_as_browsers_write_them():
    urls = ["HTTPS://App.Example:443/x?y", "http://[::1]:8000/", "https://a.example:99999", "https://a b", "https://"]
    assert list(map(origin_of, urls)) == ["https://app.example", "http://[::1]:8000", None, None, None]
