"""Each function makes the `Call` for the clients' method of the same name.

An account is `user_id` or `org_id`. With both, the organisation's is used on behalf of that member. `key` is an
idempotency key: give your job's id, so that even a repeat after a crash counts once. By default each call has its own.
"""

from collections.abc import Iterable, Mapping
from datetime import date
from decimal import Decimal
from types import NoneType
from typing import Literal, Required, TypedDict, cast
from urllib.parse import quote
from uuid import uuid4

from creditd_client import models
from creditd_client.call import Call

Id = str | int
Amount = Decimal | str | int
Units = Mapping[str, Amount]

_CREDITS = "/api/v1/credits"
_PLANS = "/api/v1/subscriptions"


class BatchItem(TypedDict, total=False):
    idempotency_key: Required[str]
    user_id: Id
    org_id: Id
    amount: Amount
    meter: str
    units: Units
    feature: str
    description: str
    reference_id: str
    overdraw: bool


# Reading


def balance(*, user_id: Id | None = None, org_id: Id | None = None) -> Call[models.Balance]:
    return Call("GET", f"{_CREDITS}/balance", models.Balance, _whose(user_id, org_id))


def history(
    *,
    user_id: Id | None = None,
    org_id: Id | None = None,
    kind: str | None = None,
    reference_id: str | None = None,
    first: date | None = None,
    last: date | None = None,
    before: str | None = None,
    limit: int | None = None,
) -> Call[models.History]:
    """Entries, newest first. For the next page, give the last one's id as `before`."""
    query = {"type": kind, "reference_id": reference_id, "from": first, "to": last, "before": before, "limit": limit}
    return Call("GET", f"{_CREDITS}/history", models.History, _whose(user_id, org_id) | query)


def usage(
    *,
    user_id: Id | None = None,
    org_id: Id | None = None,
    group_by: Literal["day", "feature", "member"] = "day",
    first: date | None = None,
    last: date | None = None,
) -> Call[models.UsageReport]:
    query = {"group_by": group_by, "from": first, "to": last}
    return Call("GET", f"{_CREDITS}/usage", models.UsageReport, _whose(user_id, org_id) | query)


# Spending


def spend(
    *,
    user_id: Id | None = None,
    org_id: Id | None = None,
    amount: Amount | None = None,
    meter: str | None = None,
    units: Units | None = None,
    feature: str | None = None,
    description: str | None = None,
    reference_id: str | None = None,
    overdraw: bool = False,
    key: str | None = None,
) -> Call[models.Entry]:
    """The cost is `amount`, or `meter` and `units`. With `overdraw`, what is not available is owed."""
    body = _charge(user_id, org_id, amount, meter, units) | _labels(feature, description, reference_id)
    return Call("POST", f"{_CREDITS}/spend", models.Entry, body=body | {"overdraw": overdraw}, key=_or_new(key))


def spend_batch(items: Iterable[BatchItem]) -> Call[models.BatchResults]:
    """Up to 1,000 spends. Each has its own result, and one that is refused raises nothing."""
    return Call("POST", f"{_CREDITS}/spend/batch", models.BatchResults, body={"items": list(items)})


def check(
    *,
    user_id: Id | None = None,
    org_id: Id | None = None,
    amount: Amount | None = None,
    meter: str | None = None,
    units: Units | None = None,
) -> Call[models.Verdict]:
    """What a spend would cost, and whether it would be allowed now."""
    return Call("POST", f"{_CREDITS}/check", models.Verdict, body=_charge(user_id, org_id, amount, meter, units))


def undo(
    entry_id: str,
    *,
    user_id: Id | None = None,
    org_id: Id | None = None,
    amount: Amount | None = None,
    key: str | None = None,
) -> Call[models.Entry]:
    """By default, all that is left of the spend."""
    body = {"user_id": user_id, "org_id": org_id, "amount": amount}
    return Call("POST", f"{_CREDITS}/spends/{_part(entry_id)}/undo", models.Entry, body=body, key=_or_new(key))


def claim_bonus(
    bonus: str, *, user_id: Id | None = None, org_id: Id | None = None, key: str | None = None
) -> Call[models.Entry]:
    body = {"user_id": user_id, "org_id": org_id, "bonus": bonus}
    return Call("POST", f"{_CREDITS}/bonuses", models.Entry, body=body, key=_or_new(key))


# Holds


def reserve(
    *,
    user_id: Id | None = None,
    org_id: Id | None = None,
    amount: Amount | None = None,
    meter: str | None = None,
    units: Units | None = None,
    feature: str | None = None,
    description: str | None = None,
    reference_id: str | None = None,
    expires_in: int | None = None,
    key: str | None = None,
) -> Call[models.Hold]:
    """For work that outlasts a block, and so cannot use `hold`. End it with `capture` or `release`."""
    body = _charge(user_id, org_id, amount, meter, units) | _labels(feature, description, reference_id)
    return Call("POST", f"{_CREDITS}/holds", models.Hold, body=body | {"expires_in": expires_in}, key=_or_new(key))


def capture(
    hold_id: str,
    *,
    amount: Amount | None = None,
    meter: str | None = None,
    units: Units | None = None,
    overdraw: bool = False,
) -> Call[models.Entry]:
    """By default, the whole hold."""
    body = _charge(None, None, amount, meter, units) | {"overdraw": overdraw}
    return Call("POST", f"{_CREDITS}/holds/{_part(hold_id)}/capture", models.Entry, body=body)


def release(hold_id: str) -> Call[models.Hold]:
    return Call("POST", f"{_CREDITS}/holds/{_part(hold_id)}/release", models.Hold, body={})


def extend(hold_id: str, *, expires_in: int) -> Call[models.Hold]:
    return Call("POST", f"{_CREDITS}/holds/{_part(hold_id)}/extend", models.Hold, body={"expires_in": expires_in})


# Buying


def buy_pack(
    pack_id: str,
    *,
    user_id: Id | None = None,
    org_id: Id | None = None,
    quantity: int = 1,
    success_url: str | None = None,
    cancel_url: str | None = None,
    email: str | None = None,
    key: str | None = None,
) -> Call[models.Checkout]:
    """Opens a checkout. Send the buyer to its `url`."""
    body = _checkout(success_url, cancel_url, email) | {"packId": pack_id, "quantity": quantity}
    return Call("POST", "/api/payments/checkout", models.Checkout, _whose(user_id, org_id), body, _or_new(key))


def buy_credits(
    credits: int,
    *,
    user_id: Id | None = None,
    org_id: Id | None = None,
    success_url: str | None = None,
    cancel_url: str | None = None,
    email: str | None = None,
    key: str | None = None,
) -> Call[models.CreditsCheckout]:
    path, body = f"{_CREDITS}/checkout-session", _checkout(success_url, cancel_url, email) | {"credits": credits}
    return Call("POST", path, models.CreditsCheckout, _whose(user_id, org_id), body, _or_new(key))


def subscribe(
    plan: str,
    *,
    user_id: Id | None = None,
    org_id: Id | None = None,
    billing_cycle: Literal["monthly", "yearly"] = "monthly",
    success_url: str | None = None,
    cancel_url: str | None = None,
    email: str | None = None,
    key: str | None = None,
) -> Call[models.Checkout]:
    body = _checkout(success_url, cancel_url, email) | {"plan": plan, "billingCycle": billing_cycle}
    return Call("POST", f"{_PLANS}/checkout", models.Checkout, _whose(user_id, org_id), body, _or_new(key))


def payment(session_id: str, *, user_id: Id | None = None, wait: int = 0) -> Call[models.Payment]:
    """Waits up to so many seconds, and at most 30, while it is pending. With `user_id`, it must be that user's."""
    path = f"/api/payments/session/{_part(session_id)}"
    return Call("GET", path, models.Payment, {"user_id": user_id, "wait": wait}, wait_s=wait)


def verify_session(session_id: str, *, user_id: Id | None = None) -> Call[models.Verified]:
    """Makes sure that a paid checkout is granted, asking Stripe if its webhook has not come."""
    return Call("GET", f"{_CREDITS}/verify-session/{_part(session_id)}/api", models.Verified, {"user_id": user_id})


def subscription(*, user_id: Id | None = None, org_id: Id | None = None) -> Call[models.CurrentSubscription]:
    return Call("GET", f"{_PLANS}/current/api", models.CurrentSubscription, _whose(user_id, org_id))


def portal(
    *, user_id: Id | None = None, org_id: Id | None = None, return_url: str | None = None
) -> Call[models.Portal]:
    return Call("POST", f"{_PLANS}/portal", models.Portal, _whose(user_id, org_id), {"returnUrl": return_url})


# Automatic top-up


def set_top_up(
    pack_id: str,
    *,
    below: Amount,
    max_per_month: int,
    user_id: Id | None = None,
    org_id: Id | None = None,
    success_url: str | None = None,
    cancel_url: str | None = None,
    email: str | None = None,
    when_short: bool = False,
) -> Call[models.TopUpRule]:
    """With `when_short`, a spend or hold that is refused above `below` also tops up, if one pack would cover it."""
    terms = {"pack_id": pack_id, "below": below, "max_per_month": max_per_month}
    short = {"when_short": when_short or None}  # an older server refuses the field
    body = terms | short | {"success_url": success_url, "cancel_url": cancel_url, "email": email}
    return Call("PUT", f"{_CREDITS}/top-up", models.TopUpRule, _whose(user_id, org_id), body)


def top_up(*, user_id: Id | None = None, org_id: Id | None = None) -> Call[models.TopUpRule]:
    return Call("GET", f"{_CREDITS}/top-up", models.TopUpRule, _whose(user_id, org_id))


def stop_top_up(*, user_id: Id | None = None, org_id: Id | None = None) -> Call[models.Unfinished | None]:
    """Delete the rule. None once all is done at Stripe too. The call may be repeated until then."""
    answer = cast("type[models.Unfinished | None]", models.Unfinished | None)
    return Call("DELETE", f"{_CREDITS}/top-up", answer, _whose(user_id, org_id))


def end_top_up(*, user_id: Id | None = None, org_id: Id | None = None) -> Call[None]:
    """As `stop_top_up`, but it does not say whether a charge is still under way."""
    return Call("DELETE", f"{_CREDITS}/top-up", NoneType, _whose(user_id, org_id))


def _whose(user_id: Id | None, org_id: Id | None) -> dict[str, object]:
    return {"user_id": user_id, "orgId": org_id}


def _charge(
    user_id: Id | None, org_id: Id | None, amount: Amount | None, meter: str | None, units: Units | None
) -> dict[str, object]:
    return {
        "user_id": user_id,
        "org_id": org_id,
        "amount": amount,
        "meter": meter,
        "units": None if units is None else dict(units),
    }


def _labels(feature: str | None, description: str | None, reference_id: str | None) -> dict[str, object]:
    return {"feature": feature, "description": description, "reference_id": reference_id}


def _checkout(success_url: str | None, cancel_url: str | None, email: str | None) -> dict[str, object]:
    return {"successUrl": success_url, "cancelUrl": cancel_url, "email": email}


def _or_new(key: str | None) -> str:
    return uuid4().hex if key is None else key


def _part(text: str) -> str:
    """Of a path. Not even `..` leads to another route."""
    return quote(text, safe="").replace(".", "%2E")
