"""Checks of the settings, and of the identity provider that they name."""

from collections.abc import AsyncIterator, Mapping

from services.api.jwks import UnreadableKeys, fetch_signing_keys
from services.cli.doctor.finding import Finding
from shared.config.misspelt import misspelt_settings
from shared.config.settings import Reader, origin_of

_CORRECT_IT = "Correct it in the environment or in .env."


async def check_settings(environment: Mapping[str, str]) -> AsyncIterator[Finding]:
    read = Reader(environment)
    read.receiver()
    api = read.api()
    jwks_url = api.tokens.jwks_url
    for mistake in read.mistakes:
        yield Finding("fail", mistake, _CORRECT_IT)
    for warning in misspelt_settings(environment):
        yield Finding("warn", warning, _CORRECT_IT)
    if any((origin_of(url) or "").endswith(".example.com") for url in (api.success_url, api.cancel_url)):
        yield Finding("warn", "CREDITD_SUCCESS_URL or CREDITD_CANCEL_URL sends buyers to example.com.", _CORRECT_IT)
    if jwks_url and origin_of(jwks_url):
        yield await _provider(jwks_url)


async def _provider(jwks_url: str) -> Finding:
    try:
        keys = await fetch_signing_keys(jwks_url)
    except UnreadableKeys as cause:
        fix = "Give it the `jwks_uri` of your provider's /.well-known/openid-configuration. Redirects are not followed."
        return Finding("fail", f"CREDITD_JWKS_URL cannot be used: {cause}.", fix)
    if not keys:
        fix = "If the provider signs with a shared secret, set CREDITD_JWT_SECRET instead."
        return Finding("fail", "CREDITD_JWKS_URL lists no RSA, EC or EdDSA key for signing.", fix)
    return Finding("ok", f"Signing keys at CREDITD_JWKS_URL: {len(keys)}.")
