"""Every public Python name of an earlier release still resolves, and takes the calls that it took."""

import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

from tests.releases import surface
from tests.support.release import RELEASES

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

_LINE = re.compile(
    r"(?P<module>[\w.]+)(:(?P<name>\w+)(\.(?P<member>\w+))?)?(?P<parameters>\(.*\))?(?P<is_async> async)?"
)

# 0.2.0 put new fields among those of 0.1.0, and a position can mean only one of the two. Keywords work for both.
_REORDERED = re.compile(r"(shared.gateway.shapes:\w+|shared.subscriptions.invoices:Line|services.sandbox.model:Line)\(")


def recorded(release):
    return (Path(__file__).with_name("names") / f"{release}.txt").read_text()


def promised(release):
    for line in recorded(release).splitlines():
        yield (
            line.replace("*, ", "").replace("(", "(*, ")
            if release.version == "0.1.0" and _REORDERED.match(line)
            else line
        )


def fault_of(line):
    """Why a program that uses this name would fail today, or None."""
    old = _LINE.fullmatch(line)
    try:
        found = import_module(old["module"])
        found = getattr(found, old["name"]) if old["name"] else found
        if old["member"] and (old["parameters"] or old["member"] not in surface.members_of(found)):
            found = getattr(found, old["member"])
    except (ImportError, AttributeError) as error:
        return str(error)
    if not old["parameters"]:
        return None
    if bool(old["is_async"]) != inspect.iscoroutinefunction(found):
        return "only one of the two is a coroutine function"
    return call_refused(inspect.signature(eval(f"lambda {old['parameters'][1:-1]}: None")), inspect.signature(found))


def call_refused(old, new):
    """Tries the shortest call, and the longest by position and by keyword. Each value must reach its own name."""
    named = [p for p in old.parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    required = [p for p in named if p.default is p.empty]
    for given, by_position in ((required, True), (named, True), (named, False)):
        positional = [
            p.name for p in given if p.kind is p.POSITIONAL_ONLY or (by_position and p.kind is not p.KEYWORD_ONLY)
        ]
        try:
            bound = new.bind(*positional, **{p.name: p.name for p in given if p.name not in positional}).arguments
        except TypeError as error:
            return str(error)
        if moved := [value for name, value in bound.items() if isinstance(value, str) and value != name]:
            return f"{moved[0]} has another place"
    kinds = {p.kind for p in new.parameters.values()}
    return next((f"it lacks {p}" for p in old.parameters.values() if p not in named and p.kind not in kinds), None)


@pytest.mark.parametrize("earlier", RELEASES, ids=str)
def test_every_released_name_still_works(earlier):
    assert [f"{line}: {fault}" for line in promised(earlier) if (fault := fault_of(line))] == []


def test_the_record_is_of_the_release(release):
    listed = release.python(surface.__file__, release.folder).splitlines()
    assert {*listed} ^ {*recorded(release).splitlines()} <= {"services.cli.entry"}  # which the export adds to 0.1.0


@pytest.mark.parametrize(
    "line",
    [
        "shared.nothing",
        "shared.runtime:nothing",
        "shared.runtime:Runtime.nothing",
        "shared.runtime:require_mode(pool, livemode)",
        "shared.runtime:require_mode(pool) async",
        "shared.runtime:require_mode(pool, livemode=...) async",
        "shared.runtime:require_mode(livemode, pool) async",
        "shared.runtime:require_mode(pool, mode) async",
        "shared.runtime:require_mode(pool, livemode, *, more=...) async",
        "shared.runtime:require_mode(pool, livemode, **more) async",
    ],
)
def test_each_kind_of_break_is_noticed(line):
    assert fault_of("shared.runtime:require_mode(pool, livemode) async") is None
    assert fault_of(line)
