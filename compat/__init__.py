"""The Python names of earlier releases, for programs that were written against them. creditd itself uses none.

`table.py` says what each old name is called today. The other modules hold what has no counterpart any more.
An old name gives today's object, with a `DeprecationWarning`.
"""

import inspect
import sys
from collections.abc import Callable, Mapping
from functools import cache, partial, wraps
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from warnings import warn

from compat.table import ARGUMENTS, MEMBERS, MODULES, NAMES


@cache
def keep_released_names(module_name: str) -> None:
    """Call this at the end of a module that has lost a name, or of a package that has lost a module."""
    module = sys.modules[module_name]
    if (moved_modules := Path(__file__).with_name("modules") / module_name).is_dir():
        module.__path__.append(str(moved_modules))
    if module_name in NAMES:
        vars(module)["__getattr__"] = partial(_find_old_name, module_name)
    for path, renamed in ARGUMENTS.get(module_name, {}).items():
        _assign(module, path, _with_old_keywords(attrgetter(path)(module), renamed))
    for path, new in MEMBERS.get(module_name, {}).items():
        _assign(module, path, _OldMember(path, new))


def forward(old_module: str) -> None:
    """All that a file in `modules/` does: it puts today's module in its own place."""
    _warn(old_module, MODULES[old_module])
    sys.modules[old_module] = import_module(MODULES[old_module])
    keep_released_names(MODULES[old_module])


def _find_old_name(module_name: str, name: str) -> Any:
    if (new := NAMES[module_name].get(name)) is None:
        raise AttributeError(f"module {module_name!r} has no attribute {name!r}")
    _warn(name, new)
    return resolve_name(new)


class _OldMember:
    """A method or an attribute of a class: another of its attributes, or a function or property of this package."""

    def __init__(self, old: str, new: str) -> None:
        self._old, self._new = old, new

    def __get__(self, instance: object, owner: type) -> Any:
        _warn(self._old, self._new)
        if ":" in self._new:
            return resolve_name(self._new).__get__(instance, owner)
        return getattr(owner if instance is None else instance, self._new)

    def __set__(self, instance: object, value: object) -> None:
        _warn(self._old, self._new)
        setattr(instance, self._new, value)


def _with_old_keywords(function: Callable[..., Any], renamed: Mapping[str, str]) -> Callable[..., Any]:
    def translated(keywords: dict[str, Any]) -> dict[str, Any]:
        for old in renamed.keys() & keywords:
            _warn(old, renamed[old], stacklevel=4)
            keywords[renamed[old]] = keywords.pop(old)
        return keywords

    def call(*arguments: Any, **keywords: Any) -> Any:
        return function(*arguments, **translated(keywords))

    async def call_and_await(*arguments: Any, **keywords: Any) -> Any:
        return await function(*arguments, **translated(keywords))

    wrapper = wraps(function)(call_and_await if inspect.iscoroutinefunction(function) else call)
    signature, old_names = inspect.signature(function), {new: old for old, new in renamed.items()}
    as_released = [each.replace(name=old_names.get(each.name, each.name)) for each in signature.parameters.values()]
    vars(wrapper)["__signature__"] = signature.replace(parameters=as_released)
    return wrapper


def _assign(module: object, path: str, value: object) -> None:
    owner, _, name = path.rpartition(".")
    setattr(getattr(module, owner) if owner else module, name, value)


def _warn(old: str, new: str, stacklevel: int = 3) -> None:
    advice = "creditd no longer uses it" if new.startswith("compat.") else f"it is now {new}"
    warn(f"{old} is kept for older programs: {advice}", DeprecationWarning, stacklevel=stacklevel)
