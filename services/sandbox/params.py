"""Stripe's form encoding, and checking parameters against the SDK's own types."""

import re
import sys
from collections.abc import Mapping
from functools import cache
from types import SimpleNamespace, UnionType
from typing import Any, Literal, NotRequired, Union, get_args, get_origin, get_type_hints
from urllib.parse import parse_qsl, urlsplit

from stripe import RequestOptions

from services.sandbox.errors import SandboxError, missing, require
from services.sandbox.model import Json


def parse_form(text: str) -> Json:
    """`a[b][0]=c` as nested dicts. Only the type can tell a list from a dict, so `check` does that."""
    form: Json = {}
    for name, value in parse_qsl(text, keep_blank_values=True):
        require(re.fullmatch(r"[^\[\]]+(\[[^\[\]]*\]){0,10}", name), f"Invalid parameter name: {name}", name)
        *parents, leaf = name.replace("]", "").split("[")
        node = form
        for parent in parents:
            node = node.setdefault(parent or "0", {})
            require(isinstance(node, dict), f"Invalid object: {name}", name)
        node[leaf or str(len(node))] = value
    return form


def check(params: Mapping[str, Any], schema: type, path: str = "", *, keep_empty: bool = False) -> Json:
    """A copy of `params` with each value in the type that `schema`, one of the SDK's TypedDicts, gives it.

    An update needs `keep_empty`, since an empty parameter or metadata value is how it unsets one.
    """
    hints, required = _fields(schema)
    checked: Json = {}
    for name, value in params.items():
        param = _join(path, name)
        if name not in hints:
            raise SandboxError(f"Received unknown parameter: {param}", param=param, code="parameter_unknown")
        if value == "":
            unsettable = Literal[""] in get_args(hints[name])
            require(unsettable, f"{param} cannot be an empty string.", param, "parameter_invalid_empty")
            if keep_empty:
                checked[name] = ""
        elif value is not None and name == "metadata":
            pairs = check_metadata(value, param)
            checked[name] = dict.fromkeys(value, "") | pairs if keep_empty else pairs
        elif value is not None:
            checked[name] = _convert(value, hints[name], param)
    for name in required:
        if params.get(name) is None:
            raise missing(_join(path, name))
    return checked


def check_url(params: Json, name: str) -> None:
    if name in params:
        try:
            url = urlsplit(params[name])
            valid = url.scheme in ("http", "https") and url.hostname and url.port != 0
        except ValueError:
            valid = False
        require(valid and not re.search(r"\s", params[name]), "Not a valid URL", name, "url_invalid")


def check_email(params: Json, name: str) -> None:
    if name in params:
        email = params[name]
        valid = len(email) <= 512 and re.fullmatch(r"[^@\s]+@[^@\s.]+(\.[^@\s.]+)+", email)
        require(valid, f"Invalid email address: {email}", name, "email_invalid")


def check_currency(currency: str, param: str) -> str:
    require(re.fullmatch("[A-Za-z]{3}", currency), f"Invalid currency: {currency}.", param)
    return currency.lower()


def check_tax_code(tax_code: str | None, param: str) -> str | None:
    require(not tax_code or re.fullmatch("txcd_[0-9]{8}", tax_code), f"Invalid tax code: '{tax_code}'", param)
    return tax_code or None


def refuse_others(params: Json, imitated: set[str]) -> None:
    for name in params:
        require(name in imitated or name == "expand", f"The sandbox does not imitate {name}.", name)


def updated_metadata(metadata: dict[str, str], params: Json) -> dict[str, str]:
    """An update merges its metadata in. An empty value removes its key, and an empty parameter all keys."""
    given = params.get("metadata", {})
    return {} if given == "" else check_metadata(metadata | given, "metadata")


@cache
def _fields(schema: type) -> tuple[dict[str, Any], list[str]]:
    """The type of each parameter, and the names of the required ones."""
    # Request options share the SDK's types but travel as headers.
    options = RequestOptions.__annotations__
    own = {name: hint for name, hint in schema.__annotations__.items() if name not in options}
    namespace = vars(sys.modules[schema.__module__])
    hints = get_type_hints(SimpleNamespace(__annotations__=own), namespace, include_extras=True)
    required = [name for name, hint in hints.items() if get_origin(hint) is not NotRequired]
    return {name: hint if name in required else get_args(hint)[0] for name, hint in hints.items()}, required


def _join(path: str, name: object) -> str:
    return f"{path}[{name}]" if path else str(name)


def _convert(value: Any, hint: Any, param: str) -> Any:
    origin, args = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return _convert(value, _alternative(value, args), param)
    if origin is Literal:
        require(value in args, f"Invalid {param}: must be one of {', '.join(args)}", param)
        return value
    if origin is list:
        if isinstance(value, Mapping) and all(key.isdecimal() for key in value):
            value = list(value.values())
        require(isinstance(value, list | tuple), "Invalid array", param)
        return [_convert(each, args[0], _join(param, index)) for index, each in enumerate(value)]
    if _is_object(hint):
        require(isinstance(value, Mapping), "Invalid object", param)
        return dict(value) if origin is dict else check(value, hint, param)
    require(not isinstance(value, Mapping | list), f"Invalid value for {param}", param)
    text = str(value)
    if hint is bool:
        require(text.lower() in ("true", "false"), f"Invalid boolean: {text}", param)
        return text.lower() == "true"
    if hint is int:
        require(re.fullmatch(r"-?\d{1,18}", text), f"Invalid integer: {text}", param, "parameter_invalid_integer")
        return int(text)
    require(len(text) <= 5000, f"{param} must be at most 5000 characters.", param)
    return text


def _is_object(hint: Any) -> bool:
    return get_origin(hint) is dict or hasattr(hint, "__required_keys__")


def _alternative(value: Any, hints: tuple[Any, ...]) -> Any:
    """The member of a union to hold `value` to."""
    options = [hint for hint in hints if hint != Literal[""]]
    nested = isinstance(value, Mapping | list | tuple)
    fitting = [hint for hint in options if (_is_object(hint) or get_origin(hint) is list) == nested] or options
    if int in fitting and str(value).isdecimal():
        return int
    # The SDK follows each enum with `str` to leave room for new values. Stripe takes only the listed ones.
    return fitting[0]


def check_metadata(value: Any, param: str) -> dict[str, str]:
    require(isinstance(value, Mapping), "Invalid object", param)
    pairs = {key: _convert(text, str, _join(param, key)) for key, text in value.items() if text not in ("", None)}
    require(len(pairs) <= 50, "Metadata can have up to 50 keys.", param)
    for key, text in pairs.items():
        require(re.fullmatch(r"[^\[\]]{1,40}", key), "Metadata keys take 40 characters and no brackets.", param)
        require(len(text) <= 500, "Metadata values can have up to 500 characters.", param)
    return pairs
