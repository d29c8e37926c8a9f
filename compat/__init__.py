"""The Python names of earlier releases, for programs that were written against them. creditd itself uses none.

`table.py` says what each old name is called today. The other modules hold what has no counterpart any more.
An old name gives today's object, with a `DeprecationWarning`.
"""

import inspect
import sys
from collections.abc import Mapping
from functools import cache, partial, wraps
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import Any
from warnings import warn

from compat.table import ARGUMENTS, MEMBERS, MODULES, NAMES


@cache
def keep_released_names(module_name: str) -> None:
    """Give a module, and every module below it, the names that it has lost. Each top-level package calls this."""
    module = sys.modules[module_name]
    if module_name in NAMES:
        vars(module)["__getattr__"] = partial(_find_old_name, module_name)
    for path, renamed in ARGUMENTS.get(module_name, {}).items():
        owner, name = _owner_of(module, path)
        setattr(owner, name, _with_old_keywords(vars(owner)[name], renamed))
    for path, new in MEMBERS.get(module_name, {}).items():
        setattr(*_owner_of(module, path), _OldMember(path, new))
    if hasattr(module, "__path__"):
        if (moved_modules := Path(__file__).with_name("modules") / module_name).is_dir():
            module.__path__.append(str(moved_modules))
        module.__class__ = _Package
        for name in [name for name in sys.modules if name.rpartition(".")[0] == module_name]:
            keep_released_names(name)  # the package's own `__init__` has imported it


class _Package(ModuleType):
    """Python sets each submodule as an attribute of its package, as soon as it has been imported."""

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if isinstance(value, ModuleType) and value.__name__ == f"{self.__name__}.{name}":
            keep_released_names(value.__name__)


def forward(old_module: str) -> None:
    """All that a file in `modules/` does: it puts today's module in its own place."""
    _warn(old_module, MODULES[old_module], stacklevel=4)
    sys.modules[old_module] = import_module(MODULES[old_module])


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


def _with_old_keywords(function: Any, renamed: Mapping[str, str]) -> Any:
    if isinstance(function, classmethod):
        return classmethod(_with_old_keywords(function.__func__, renamed))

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


def _owner_of(module: ModuleType, path: str) -> tuple[object, str]:
    """For `function` or `Class.method`."""
    owner, _, name = path.rpartition(".")
    return getattr(module, owner) if owner else module, name


def _warn(old: str, new: str, stacklevel: int = 3) -> None:
    advice = "creditd no longer uses it" if new.startswith("compat.") else f"it is now {new}"
    warn(f"{old} is kept for older programs: {advice}", DeprecationWarning, stacklevel=stacklevel)
