"""Lists the public Python names of a release, one to a line. It runs on that release's code.

PYTHONPATH=FOLDER:FOLDER/clients/python python tests/releases/surface.py FOLDER > tests/releases/names/VERSION.txt

shared.keys                                            a module
shared.keys:TRUSTED_S                                  a constant, a type alias, a field or a property
shared.keys:KeyRing(pool)                              a class, with the arguments of its constructor
shared.keys:KeyRing.find(self, secret) async           a function or a method; `=...` marks what has a default
"""

import ast
import inspect
import sys
import textwrap
from contextlib import suppress
from enum import EnumType
from functools import cache
from importlib import import_module
from pathlib import Path

PACKAGES = {"shared": ".", "services": ".", "workers": ".", "creditd_client": "clients/python"}
OURS = (*PACKAGES, "compat")


class _Default:
    def __repr__(self):
        return "..."


def describe(folder):
    for package, place in PACKAGES.items():
        for path in sorted((folder / place).glob(f"{package}/**/*.py")):
            name = ".".join(path.relative_to(folder / place).with_suffix("").parts).removesuffix(".__init__")
            yield name
            module = import_module(name)
            for each in sorted({*_offered_by(ast.parse(path.read_text()).body), *getattr(module, "__all__", ())}):
                if not each.startswith("_") and each != "log":
                    yield from _describe(f"{name}:{each}", getattr(module, each), name)


def _offered_by(statements):
    """What a module defines, or exports with `import name as name`. Its other imports are not its own."""
    for node in statements:
        match node:
            case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
                yield node.name
            case ast.Assign() | ast.AnnAssign():
                for target in getattr(node, "targets", None) or [node.target]:
                    yield from (part.id for part in ast.walk(target) if isinstance(part, ast.Name))
            case ast.ImportFrom():
                yield from (each.name for each in node.names if each.asname == each.name)
            case ast.If(test=ast.Name("TYPE_CHECKING")):
                yield from _offered_by(node.orelse)


def _describe(name, found, module):
    if type(found).__name__ == "TypeVar":
        return
    yield name + signature_of(found)
    if inspect.isclass(found) and found.__module__.startswith(module):  # an alias of another's class has no lines
        for member in sorted(members_of(found)):
            yield f"{name}.{member}{signature_of(getattr(found, member, None))}"


def signature_of(found):
    """Empty for anything but a function or a class of ours."""
    is_class = inspect.isclass(found) and not isinstance(found, EnumType)
    if not ((is_class or inspect.isroutine(found)) and str(getattr(found, "__module__", "")).startswith(OURS)):
        return ""
    try:
        parameters = inspect.signature(found).parameters.values()
    except (TypeError, ValueError):
        return ""
    bare = [p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else _Default()) for p in parameters]
    return str(inspect.Signature(bare)) + " async" * inspect.iscoroutinefunction(found)


@cache
def members_of(kind):
    """Its methods, its fields and what its methods assign to `self`, with those of its bases that are ours."""
    names = set()
    for base in (base for base in kind.__mro__ if base.__module__.startswith(OURS)):
        names |= {*vars(base), *vars(base).get("__annotations__", ())}
        with suppress(OSError, TypeError):  # it was made by a call, and has no source
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
                match node:
                    case ast.Attribute(ast.Name("self"), name, ast.Store()):
                        names.add(name)
    return {name for name in names if not name.startswith("_")}


if __name__ == "__main__":
    print(*describe(Path(sys.argv[1])), sep="\n")
