"""Refuses wrong names for a request's account, billing cycle or quantity, such as `teamId` in place of `orgId`.

A checkout ignores unknown fields. Ignoring one of these would sell the wrong thing, or sell it to the
wrong account. So each is refused, unless the request also has the correct field, which is then used.
"""

from collections.abc import Mapping
from typing import NamedTuple

from services.api.auth import Caller
from shared.core.errors import Invalid

Fields = Mapping[str, object]


class Meaning(NamedTuple):
    right: str | None  # the correct field of the body; None if this checkout has no such field
    names: frozenset[str]  # the wrong names, in lower case and without `_` and `-`
    advice: str


_ORGANISATION = frozenset(
    owner + suffix
    for owner in ("org", "organization", "organisation", "team", "workspace", "tenant", "account")
    for suffix in ("", "id")
) | {"companyid"}
_USER = frozenset(("user", "userid", "uid"))
_CYCLE = frozenset(
    prefix + name for prefix in ("", "billing") for name in ("cycle", "interval", "period", "frequency")
) | {"yearly", "annual", "annually", "isyearly", "isannual"}
_QUANTITY = frozenset(("quantity", "qty", "count", "units", "seats"))

PACKS = (Meaning("quantity", _QUANTITY, "say how many with `quantity`, beside `packId`"),)
CREDITS = (Meaning("credits", _QUANTITY | {"amount"}, "say how many with `credits`, in the body"),)
PLAN = (
    Meaning("billingCycle", _CYCLE, "choose monthly or yearly with `billingCycle`, in the body"),
    Meaning(None, _QUANTITY, "a plan is sold one at a time, with no `quantity`"),
)
ACCOUNT_ONLY: tuple[Meaning, ...] = ()


def refuse_mistyped_fields(meanings: tuple[Meaning, ...], caller: Caller, query: Fields, body: Fields) -> None:
    query, body = _given_in_url(query), _given(body)
    listed = body.get("items") if meanings is PACKS else None
    items = [item for item in listed if isinstance(item, dict)] if isinstance(listed, list) else None
    if not _has(query, "orgId") and not _has(body, "orgId"):
        _refuse(_ORGANISATION, "select an organisation with `orgId`, or a user with `?user_id=`", body, query)
        for item in items or ():
            _refuse(_ORGANISATION, "select an organisation with `orgId`, beside `items`", _given(item), {})
        if not _has(query, "userId"):
            # A field that holds the caller's own id is safe to ignore.
            others = [{k: v for k, v in fields.items() if str(v) != caller.user_id} for fields in (body, query)]
            _refuse(_USER, "with a service key, name the user with `?user_id=`, in the URL", *others)
    for right, names, advice in meanings:
        if right is None:
            _refuse(names, advice, *({k: v for k, v in fields.items() if str(v) != "1"} for fields in (body, query)))
        elif items is not None:  # then each item has a quantity of its own
            for item in items:
                if not _has(item, right):
                    _refuse(names, advice, _given(item), {})
        elif not _has(body, right):
            _refuse(names, advice, body, query)


def refuse_organisation_in_query(query: Fields, body: Fields) -> None:
    """For routes that read the account only from the body. Ignoring `?orgId=` there would charge the member."""
    items = body.get("items")
    named = [_given(each) for each in (items if isinstance(items, list) else [body]) if isinstance(each, dict)]
    if _has(_given_in_url(query), "orgId") and any(_has(each, "userId") and not _has(each, "orgId") for each in named):
        raise Invalid("invalid_body", "`orgId` in the query would be ignored: give `org_id` in the body.")


def _given_in_url(query: Fields) -> Fields:
    return _given({name: value for name, value in query.items() if value != "null"})


def _given(fields: Fields) -> Fields:
    return {name: value for name, value in fields.items() if value not in (None, "")}


def _has(fields: Fields, camel: str) -> bool:
    """Whether the field is present, in camelCase or in snake_case."""
    return camel in fields or "".join(f"_{c.lower()}" if c.isupper() else c for c in camel) in fields


def _refuse(names: frozenset[str], advice: str, body: Fields, query: Fields) -> None:
    for code, place, fields in (("invalid_body", "body", body), ("invalid_parameter", "query", query)):
        for name in fields:
            if name.lower().replace("_", "").replace("-", "") in names:
                raise Invalid(code, f"`{name[:40]}` in the {place} would be ignored: {advice}.")
