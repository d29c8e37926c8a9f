"""`creditd dev`: everything on one port, with embedded stores, the sandbox and the demo shop."""

import fcntl
import re
import secrets
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from pathlib import Path

import click
import msgspec
from msgspec import Struct, field
from starlette.responses import RedirectResponse
from starlette.routing import BaseRoute, Mount, Route

from services import sandbox as sandboxes
from services.cli.embedded import Postgres, Valkey, require_embedded
from services.cli.invocation import printable, settings, warn_of_misspelt_settings
from services.cli.welcome import Welcome
from services.process.lifecycle import Roles, in_background, running
from services.receiver.webhook import WEBHOOK_PATH
from services.sandbox.shop import DEMO_USER, Shop
from shared.catalog.model import Catalog
from shared.config.settings import NAMES
from shared.core.clock import Clock
from shared.core.errors import ConfigError
from shared.identity.keys import Role, create_key, find_keys
from shared.migrations import migrate
from shared.postgres.database import open_pool
from shared.postgres.pool import Pool
from shared.redis.client import open_redis
from shared.redis.owner import installation_id, take_over_redis
from shared.runtime import Runtime
from shared.setup.plans import plan_steps
from shared.subscriptions.prices import not_set_up

SAMPLE_CATALOG = Path(sandboxes.__file__).with_name("catalog.toml")


def _secret() -> str:
    return secrets.token_hex(24)


class Kept(Struct):
    """Made on the first start, and the same on every later one."""

    store_password: str = field(default_factory=_secret)
    jwt_secret: str = field(default_factory=_secret)
    sandbox_secret: str = field(default_factory=_secret)
    keys: dict[str, str] = {}  # by database and role
    sample_bought: bool = False
    notify_secret: str = field(default_factory=_secret)


@asynccontextmanager
async def development(
    given: dict[str, str], folder: Path, public: socket.socket, private: socket.socket | None
) -> AsyncIterator[None]:
    require_embedded()
    base_url = f"http://127.0.0.1:{public.getsockname()[1]}"
    uses_stripe = bool(given.get("STRIPE_SECRET_KEY"))
    database = "stripe" if uses_stripe else "sandbox"  # each knows only its own customers
    async with AsyncExitStack() as stack:
        kept = stack.enter_context(_kept_in(folder))
        postgres = Postgres(folder / "postgres", kept.store_password)
        valkey = Valkey(folder / "valkey", kept.store_password)
        own = _own_settings(given, kept, base_url, uses_stripe)
        own |= {"DATABASE_URL": postgres.url(database), "REDIS_URL": valkey.url(int(uses_stripe))}
        with settings(given | own, log_level="warning") as read:
            receiver, core, api = read.receiver(), read.core(), read.api()
        warn_of_misspelt_settings(given)
        if core.livemode:
            raise ConfigError("`creditd dev` takes only a test mode key in STRIPE_SECRET_KEY, or none.")
        _write_privately(folder / "env", _env_file(given | own).encode())

        stack.enter_context(postgres)
        stack.enter_context(valkey)
        async with open_pool(postgres.url()) as pool:
            if not await pool.fetchval("SELECT true FROM pg_database WHERE datname = $1", database):
                await pool.execute(f"CREATE DATABASE {database}")
        async with open_pool(core.database_url) as pool:
            await migrate(pool)
            async with open_redis(core.redis_url) as redis:  # the database may have been deleted and made anew
                await take_over_redis(redis, await installation_id(pool))
            service_key, admin_key = [await _key(pool, kept, database, r, api.key_prefix) for r in ("service", "admin")]
        _save(folder, kept)

        clock, jwt_secret = Clock(), own["CREDITD_JWT_SECRET"]
        claims = api.tokens.claims.sample(DEMO_USER)
        notify_secret = core.notify.secrets[0] if core.notify else None
        shop = Shop(base_url, service_key, jwt_secret, core.stripe_key, core.stripe_api_base, claims, notify_secret)
        stack.push_async_callback(shop.close)
        routes: list[BaseRoute] = [Mount("/shop", shop.app), Route("/", RedirectResponse("/shop/"))]
        routes += [Route(path, RedirectResponse(f"{path}/")) for path in ("/shop", "/sandbox")]
        courier = None
        if not uses_stripe:
            sandbox = _open_sandbox(
                folder / "sandbox.json", f"{base_url}/sandbox", core.stripe_key, clock, core.catalog
            )
            courier = sandboxes.Courier(sandbox, base_url + WEBHOOK_PATH, receiver.webhook_secrets[0])
            routes.append(Mount("/sandbox", sandboxes.create_app(sandbox, courier)))
        roles = Roles(receiver, core, api, worker=True, makes_prices=True)
        runtime = await stack.enter_async_context(running(roles, public, private, clock=clock, extra_routes=routes))
        if runtime and not_set_up(runtime.catalog):
            await _make_prices(runtime)
        if courier:
            await stack.enter_async_context(in_background(courier.run()))

        welcome = Welcome(base_url, folder, core.catalog, jwt_secret, service_key, admin_key, claims)
        if not (uses_stripe or kept.sample_bought):
            await welcome.buy_sample()
            kept.sample_bought = True
            _save(folder, kept)
        await welcome.greet(uses_stripe=uses_stripe, has_webhook_secret=bool(given.get("STRIPE_WEBHOOK_SECRET")))
        yield


async def _make_prices(runtime: Runtime) -> None:
    """All that `creditd setup` would do, but for the endpoint: Stripe cannot reach this machine."""
    for says, do in await plan_steps(runtime):
        click.echo(f"{printable(says)}.")
        if do:
            await do()
    await runtime.read_prices()


def _own_settings(given: dict[str, str], kept: Kept, base_url: str, uses_stripe: bool) -> dict[str, str]:
    defaults = {
        "CREDITD_CATALOG": str(SAMPLE_CATALOG),
        "CREDITD_SUCCESS_URL": base_url + "/shop/?session_id={CHECKOUT_SESSION_ID}",
        "CREDITD_CANCEL_URL": base_url + "/shop/",
        "CREDITD_NOTIFY_URL": base_url + "/shop/notify",
        "CREDITD_NOTIFY_SECRET": f"whsec_{kept.notify_secret}",
        "CREDITD_PROMOTION_CODES": "on",
        "STRIPE_WEBHOOK_SECRET": f"whsec_{kept.sandbox_secret}",
    }
    own = {name: value for name, value in defaults.items() if not given.get(name)}
    if not uses_stripe:
        own |= {"STRIPE_SECRET_KEY": f"sk_test_{kept.sandbox_secret}", "CREDITD_STRIPE_API_BASE": f"{base_url}/sandbox"}
    jwt_secret = given.get("CREDITD_JWT_SECRET") or kept.jwt_secret  # so that your app's tokens work too
    no_provider = dict.fromkeys(("CREDITD_JWKS_URL", "CREDITD_JWT_ISSUER", "CREDITD_JWT_AUDIENCE"), "")
    return own | no_provider | {"CREDITD_JWT_SECRET": jwt_secret}


def _env_file(values: dict[str, str]) -> str:
    """With it, other commands have this one's settings, in whichever folder they run."""
    values = values | {"CREDITD_CATALOG": str(Path(values["CREDITD_CATALOG"]).expanduser().absolute())}
    escaped = {name: re.sub(r"['\\]", r"\\\g<0>", values[name]) for name in NAMES if name in values}
    return "".join(f"{name}='{value}'\n" for name, value in escaped.items())


@contextmanager
def _kept_in(folder: Path) -> Iterator[Kept]:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (folder / "lock").open("w")
    except OSError as error:
        raise ConfigError(f"Cannot use {folder} for data: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(f"Another `creditd dev` is using {folder}.") from None
        path = folder / "dev.json"
        kept = msgspec.json.decode(path.read_bytes(), type=Kept) if path.exists() else Kept()
        _save(folder, kept)
        yield kept


def _save(folder: Path, kept: Kept) -> None:
    _write_privately(folder / "dev.json", msgspec.json.encode(kept))


def _write_privately(path: Path, content: bytes) -> None:
    draft = path.with_suffix(".new")
    draft.touch(mode=0o600)
    draft.write_bytes(content)
    draft.replace(path)


async def _key(pool: Pool, kept: Kept, database: str, role: Role, prefix: str) -> str:
    name = f"{database}:{role}"
    if await find_keys(pool, [kept.keys.get(name, "")]) == [None]:
        _, kept.keys[name] = await create_key(pool, prefix, role, name="creditd dev")
    return kept.keys[name]


def sandbox_prices(catalog: Catalog) -> list[sandboxes.Price]:
    """A Stripe price for each one that the catalog names."""
    return [
        sandboxes.Price(
            price_id,
            f"prod_{offer.plan_id}",
            offer.plan.name,
            offer.price.price,
            catalog.currency,
            "year" if offer.cycle == "yearly" else "month",
        )
        for price_id, offer in catalog.by_stripe_price.items()
    ]


def _open_sandbox(path: Path, url: str, key: str, clock: Clock, catalog: Catalog) -> sandboxes.Sandbox:
    sandbox = sandboxes.Sandbox(url, key, clock, sandbox_prices(catalog))
    if path.exists():
        sandbox.load(path)
    sandbox.on_change = lambda: sandbox.save(path)
    return sandbox
