import logging
import os

import pytest
import structlog
from hypothesis import HealthCheck, settings

from services.cli import embedded
from shared.core.clock import Clock
from tests.support.billing import write_catalog
from tests.support.stores import open_stores
from tests.support.world import open_world

_seeded = {"database": None, "deadline": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=60, derandomize=True, **_seeded)
settings.register_profile("thorough", max_examples=1500, derandomize=False, **_seeded)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--packaging", action="store_true", help="also install creditd into new virtualenvs")
    parser.addoption(
        "--stores",
        choices=["embedded", "system", "pgbouncer"],
        default="embedded",
        help="system: Debian's Postgres and Redis. pgbouncer: the same, through PgBouncer in transaction mode.",
    )


def pytest_xdist_auto_num_workers():
    """One more than there are cores, as tests often wait: for a disk, a lease or a failover."""
    return min(8, (os.cpu_count() or 1) + 1)


def pytest_configure():
    """Each process has ports of its own, so none takes one from another's server while that is down."""
    number, count = os.environ.get("PYTEST_XDIST_WORKER", "gw0"), os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1")
    embedded.PORTS = embedded.PORTS[int(number.removeprefix("gw")) :: int(count)]


def pytest_collection_modifyitems(items):
    """The longest start first, or the run would end with one process at work."""
    items.sort(key=lambda item: not item.nodeid.startswith(("tests/chaos", "tests/failover")))


@pytest.fixture(scope="session")
def stores(request):
    """One pair for each process of pytest."""
    with open_stores(request.config.getoption("--stores")) as opened:
        yield opened


@pytest.fixture(autouse=True)
def logs():
    """Every line logged during the test. pytest shows the warnings and errors of one that fails."""
    lines = []

    def keep(_logger, level, line):
        lines.append(line | {"level": level})
        if level != "info":
            logging.getLogger("creditd").warning("%s", line, exc_info=line.get("exc_info"))
        raise structlog.DropEvent

    structlog.configure(processors=[keep])
    return lines


@pytest.fixture
async def world(stores, request, tmp_path):
    """With no worker, and a clock that stands still. The marks `settings` and `catalog` change those."""
    marker = request.node.get_closest_marker("settings")
    values = dict(marker.kwargs) if marker else {}
    if marker := request.node.get_closest_marker("catalog"):
        values["CREDITD_CATALOG"] = write_catalog(tmp_path, *marker.args)
    async with open_world(stores, **values) as opened:
        yield opened


@pytest.fixture
async def live_world(stores):
    """On the wall clock."""
    async with open_world(stores, Clock()) as opened:
        yield opened


@pytest.fixture(params=["current", "2022-11-15", "2020-08-27"])
def shape(request, world):
    """Runs a test once for each generation of Stripe's payloads."""
    world.stripe.shape = request.param
    return request.param
