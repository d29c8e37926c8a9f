"""Reading the catalog's file, and naming every mistake in it."""

import tomllib
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from shared.catalog import model
from shared.catalog.model import MAX_LABEL, RATE_PLACES, Catalog
from shared.core.credits import MAX_CREDITS, read_decimal
from shared.core.errors import ConfigError
from shared.core.text import read_text_file


def load_catalog(path: Path) -> Catalog:
    heading = f"The catalog {path} has mistakes:"
    try:
        document = _trimmed(tomllib.loads(read_text_file(path), parse_float=Decimal))
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(heading, [f"it is not TOML: {error}"]) from None
    if isinstance(document.get("currency"), str):
        document["currency"] = document["currency"].lower()
    if mistakes := list(_shape_mistakes(document, Catalog, "")):
        raise ConfigError(heading, mistakes)
    catalog = msgspec.convert(document, Catalog)
    if conflicts := list(_conflicts(catalog)):
        raise ConfigError(heading, conflicts)
    return catalog


def _conflicts(catalog: Catalog) -> Iterator[str]:
    uses = Counter(price for offer in catalog.offers() for price in offer.stripe_prices)
    yield from (f"{price} is named more than once" for price, count in uses.items() if count > 1)
    if catalog.checkout.tax == "managed":
        seller = 'cannot go with tax = "managed": Stripe is then the seller, and'
        if catalog.checkout.tax_ids:
            yield f"checkout.tax_ids {seller} asks for tax ids itself"
        if catalog.checkout.invoices:
            yield f"checkout.invoices {seller} sends the invoices itself"
        if catalog.top_up:
            yield f"top_up {seller} that does not cover the invoices by which top-ups are charged"
    if catalog.top_up and not catalog.packs:
        yield "top_up needs a pack to sell"


def _trimmed(value: Any) -> Any:
    match value:
        case str():
            return value.strip()
        case list():
            return [_trimmed(item) for item in value]
        case dict():
            return {key: _trimmed(item) for key, item in value.items()}
    return value


_TABLES: dict[tuple[type[Struct], str], type[Struct]] = {
    (Catalog, "credits"): model.LooseCredits,
    (Catalog, "allowance"): model.Allowance,
    (Catalog, "top_up"): model.TopUpTerms,
    (Catalog, "checkout"): model.CheckoutTerms,
    (model.Plan, "monthly"): model.PlanPrice,
    (model.Plan, "yearly"): model.PlanPrice,
}
_GROUPS: dict[str, type[Struct]] = {
    "packs": model.Pack,
    "plans": model.Plan,
    "meters": model.Meter,
    "bonuses": model.Bonus,
}


def _shape_mistakes(table: object, shape: type[Struct], path: str) -> Iterator[str]:
    """Every mistake under its dotted key; msgspec alone would stop at the first and hide the pack's id."""
    if not isinstance(table, dict):
        yield f"{path.rstrip('.')} must be a table"
        return
    fields = {field.name: field for field in msgspec.structs.fields(shape)}
    yield from (f"{path}{key} is missing" for key, f in fields.items() if f.required and key not in table)
    if shape is model.Plan and table.get("rollover") and table.get("rollover_months"):
        yield f"{path}rollover_months cannot go with rollover = true, under which credits never expire"
    for key, value in table.items():
        if key not in fields and key in ("currency", "low_balance", "add_on_stripe_prices"):
            yield f"{path}{key} belongs at the top of the file, before any [table]"
        elif key not in fields:
            yield f"{path}{key} is not a known key (known here: {', '.join(fields)})"
        elif key in _GROUPS and isinstance(value, dict):
            yield from _group_mistakes(key, value)
        elif key == "rates":
            yield from _rate_mistakes(value, f"{path}{key}")
        elif key == "low_balance":
            yield from _number_mistakes(value, key, places=6)
        elif (shape, key) in _TABLES:
            yield from _shape_mistakes(value, _TABLES[shape, key], f"{path}{key}.")
        else:
            try:
                msgspec.convert(value, fields[key].type)
            except msgspec.ValidationError as error:
                yield f"{path}{key} = {_shown(value)}: {_advice(key, value) or error}"


def _group_mistakes(group: str, members: dict[str, object]) -> Iterator[str]:
    shape = _GROUPS[group]
    for name, member in members.items():
        if rest := _rest_of_id(member, shape):
            yield f'{group}.{name}.{rest}: quote an id that has a dot, as in [{group}."{name}.{rest}"]'
            continue
        yield from _shape_mistakes(member, shape, f"{group}.{name}.")
        if group in ("meters", "bonuses") and not _is_label(name):
            yield f"{group}.{name!r} must be named with 1 to {MAX_LABEL} printable characters"


def _rest_of_id(member: object, shape: type[Struct]) -> str | None:
    """To TOML, [meters.gpt-4.1] is a meter `gpt-4` that holds nothing but a table `1`."""
    if not isinstance(member, dict) or not member.keys().isdisjoint(shape.__struct_fields__):
        return None
    for key, table in ((key, value) for key, value in member.items() if isinstance(value, dict)):
        if not table.keys().isdisjoint(shape.__struct_fields__):
            return str(key)
        if rest := _rest_of_id(table, shape):
            return f"{key}.{rest}"
    return None


def _advice(key: str, value: object) -> str | None:
    """For the slips that a message about types would not explain."""
    if key == "price" and not isinstance(value, int):
        return "it must be a whole number of cents (or the currency's smallest unit), as in 1500 for $15.00"
    return {
        "currency": "it must be three letters, as in usd",
        "every": 'it must be "month" or "day"',
        "tax": 'it must be "off", "automatic" or "managed"',
        "tax_code": 'it must be one of Stripe\'s tax codes, as in "txcd_10103000"',
        "tax_behavior": 'it must be "exclusive" or "inclusive"',
    }.get(key)


def _rate_mistakes(rates: object, path: str) -> Iterator[str]:
    if not (isinstance(rates, dict) and rates):
        yield f"{path} must give the credits for each unit, as in {{ input_tokens = 125 }}"
        return
    for unit, given in rates.items():
        yield from _number_mistakes(given, f"{path}.{unit}", places=RATE_PLACES)
        if not _is_label(unit):
            yield f"{path}.{unit!r} must be named with 1 to {MAX_LABEL} printable characters"


def _number_mistakes(given: object, path: str, *, places: int) -> Iterator[str]:
    number = read_decimal(given, places=places)
    if number is None or not 0 <= number <= MAX_CREDITS:
        yield f"{path} = {_shown(given)}: it must be a number from 0 to {MAX_CREDITS}, of at most {places} places"


def _is_label(name: str) -> bool:
    return 0 < len(name) <= MAX_LABEL and name.isprintable()


def _shown(value: object) -> str:
    return str(value) if isinstance(value, Decimal) else repr(value)
