"""A purchase's expiry in its Checkout Session's metadata, so that it outlives a restore from an older backup.

`365` says that all its credits last 365 days. `30:100,365:500` says so of 100 and of 500, and the rest never expire.
"""

import re
from collections import Counter
from collections.abc import Mapping

from shared.catalog.model import MAX_DAYS
from shared.core.credits import format_credits, parse_credits
from shared.core.errors import Invalid
from shared.gateway.facts import CREDITS_KEY, EXPIRY_KEY

_PART = re.compile(r" *([1-9][0-9]{0,4})(?::([0-9.]+))? *")


def format_expiring(expiring: Mapping[int, int]) -> str:
    return ",".join(f"{days}:{format_credits(amount)}" for days, amount in sorted(expiring.items()))


def parse_expiring(text: str, bought: int) -> dict[int, int]:
    name, expiring = f"metadata.{EXPIRY_KEY}", Counter[int]()
    for part in map(_PART.fullmatch, text.split(",")):
        if part is None or int(part[1]) > MAX_DAYS:
            raise Invalid("invalid_metadata", f"{name} must be 1 to {MAX_DAYS} days, as in 365 or 30:100,365:500")
        expiring[int(part[1])] += parse_credits(part[2], name=name, plain=True) if part[2] else bought
    if expiring.total() > bought:
        raise Invalid("invalid_metadata", f"{name} names more credits than metadata.{CREDITS_KEY}")
    return dict(expiring)
