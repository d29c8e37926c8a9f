"""Filtering and paging the API's lists."""

import operator
from collections.abc import Callable, Sequence
from itertools import islice

from services.sandbox.errors import no_such, require
from services.sandbox.model import Json

PAGING = {"created", "ending_before", "limit", "starting_after"}
_BOUNDS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}


def _matches(entry: Json, params: Json) -> bool:
    """The filters that lists have in common."""
    if any(entry[name] != params[name] for name in ("active", "is_default", "status") if name in params):
        return False
    if "created" not in params:
        return True
    created, bounds = entry["created"], params["created"]
    if isinstance(bounds, int):
        return bool(created == bounds)
    return all(compare(created, bounds[name]) for name, compare in _BOUNDS.items() if name in bounds)


def page_of(entries: Sequence[Json], params: Json, wanted: Callable[[Json], bool] = lambda _: True) -> Json:
    limit, backwards = params.get("limit", 10), "ending_before" in params
    require(1 <= limit <= 100, "limit must be from 1 to 100.", "limit")
    require(not (backwards and "starting_after" in params), "Give only one of starting_after and ending_before.")
    cursor = "ending_before" if backwards else "starting_after"
    walk = reversed(entries) if backwards else iter(entries)
    if cursor in params and not any(entry["id"] == params[cursor] for entry in walk):  # leaves `walk` past it
        raise no_such("object", params[cursor], cursor)
    found = list(islice((entry for entry in walk if wanted(entry) and _matches(entry, params)), limit + 1))
    data = found[:limit]
    return {"object": "list", "data": data[::-1] if backwards else data, "has_more": len(found) > limit}
