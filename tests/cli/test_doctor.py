"""What the doctor says of the settings, the identity provider and the catalog's prices."""

import dataclasses

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse

from services.cli.doctor import examine
from services.cli.doctor.prices import check_prices
from services.cli.doctor.settings import check_settings
from shared.catalog.loading import load_catalog
from tests.support.billing import CATALOG_PATH, environment
from tests.support.cluster import Cluster, creditd
from tests.support.provider import Provider, answering

GOOD = environment("postgres://u:p@db/creditd", "redis://cache", "http://127.0.0.1:1")


async def said_of_keys(url):
    provider = {"CREDITD_JWT_SECRET": "", "CREDITD_JWT_ISSUER": "idp", "CREDITD_JWT_AUDIENCE": "app"}
    [finding] = [each async for each in check_settings(GOOD | provider | {"CREDITD_JWKS_URL": f"{url}?key=hunter2"})]
    assert "hunter2" not in str(finding)
    return finding.level, finding.message


def catalog_of(folder, text):
    (folder / "catalog.toml").write_text(text)
    return load_catalog(folder / "catalog.toml")


async def test_keys_that_can_be_used_pass_until_their_server_is_gone():
    provider = Provider()
    provider.keys["only"] = ec.generate_private_key(ec.SECP256R1())
    async with provider.published() as url:
        assert await said_of_keys(url) == ("ok", "Signing keys at CREDITD_JWKS_URL: 1.")
    assert await said_of_keys(url) == ("fail", "CREDITD_JWKS_URL cannot be used: it cannot be reached (ConnectError).")


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (JSONResponse({}, 404), "status 404"),
        (RedirectResponse("/elsewhere"), "status 307"),
        (HTMLResponse("<h1>Sign in</h1>"), "not JSON"),
        (JSONResponse({"a1b2": "-----BEGIN CERTIFICATE-----"}), "a list of `keys`"),
        (JSONResponse({"issuer": "idp", "jwks_uri": "/keys"}), "whose `jwks_uri`"),
        (JSONResponse({"keys": []}), "lists no RSA"),
        (JSONResponse({"keys": [{"kty": "oct", "k": "AAAA"}, {"kty": "RSA"}]}), "lists no RSA"),
        (JSONResponse({"keys": [], "more": "x" * 2**20}), "over 1 MiB"),
    ],
)
async def test_keys_that_cannot_be_used_fail_with_the_cause(answer, cause):
    async def respond(_request):
        return answer

    async with answering(respond) as url:
        level, message = await said_of_keys(url)
    assert (level, cause in message) == ("fail", True), message


def test_a_currency_that_stripe_lacks_fails(tmp_path):
    for currency, levels in {"yen": ["fail"], "jpy": [], "kes": []}.items():
        catalog = catalog_of(tmp_path, f'currency = "{currency}"\n[credits]\nprice = 50\n')
        assert [finding.level for finding in check_prices(catalog)] == levels


async def test_a_price_under_the_minimum_only_warns(world, tmp_path):
    text = CATALOG_PATH.read_text().replace("price = 1500", "price = 15").replace("price = 100\n", "price = 49\n")
    settings = dataclasses.replace(world.runtime.settings, catalog=catalog_of(tmp_path, text))
    findings = await examine(settings, world.environment)
    assert [(finding.level, finding.message) for finding in findings if "minimum" in finding.message] == [
        ("warn", "packs.micro.price = 15 is under Stripe's minimum charge of 0.50 USD."),
        ("warn", "credits.price = 49 is under Stripe's minimum charge of 0.50 USD."),
    ]
    assert [finding.message for finding in findings if finding.level == "fail" and "skew" not in finding.message] == []


async def test_the_doctor_and_start_up_name_a_misspelt_setting_and_never_its_value(stores, tmp_path):
    slip, hint = {"CREDITD_JWT_SECERT": "hunter2"}, "Did you mean CREDITD_JWT_SECRET?"
    [finding] = [each async for each in check_settings(GOOD | slip)]
    env = {"REDIS_URL": stores.valkey.url(), "STRIPE_WEBHOOK_SECRET": "whsec_any"}
    with Cluster(env | slip, tmp_path) as cluster:
        logged = cluster.start("receiver").ready().log.read_text()
    for said in (finding.message, logged, creditd("api", env=slip).stderr):
        assert (hint in said, "hunter2" in said) == (True, False)
    assert finding.level == "warn"
