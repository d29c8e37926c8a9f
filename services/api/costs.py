"""How a request names whose credits it takes, and how many."""

from typing import Annotated, Any, NamedTuple

from msgspec import UNSET, Meta, Struct

from services.api.routing import Amount, Text
from shared.catalog.model import MAX_LABEL, Catalog
from shared.core.credits import parse_credits
from shared.core.errors import Invalid, Problem
from shared.identity.accounts import OrgId, UserId, account_of, org_account, user_account
from shared.ledger.model import Units
from shared.usage.meters import cost_of, read_units

Feature = Annotated[
    str,
    Meta(min_length=1, max_length=100, pattern=r"^[^\x00]*$", description="A label to report by. Default: the meter."),
]
Counts = Annotated[
    dict[str, Any],
    Meta(
        max_length=100,
        examples=[{"input_tokens": 1200}],
        extra_json_schema={"additionalProperties": {"type": ["number", "string"]}},
    ),
]
Overdraw = Annotated[bool, Meta(description="The work is done: take what is available, and owe the rest.")]


class ForAccount(Struct, kw_only=True, forbid_unknown_fields=True):  # a misspelt field must not move money
    user_id: UserId | None = None
    org_id: OrgId | None = None

    @property
    def account(self) -> str:
        return account_of(self.user_id, self.org_id)


class ForPayer(ForAccount, kw_only=True):
    """With both `org_id` and `user_id`, the organisation pays for that member. Membership is not checked."""

    @property
    def account(self) -> str:
        if self.org_id is None or self.user_id is None:
            return account_of(self.user_id, self.org_id)
        user_account(self.user_id)
        return org_account(self.org_id)

    @property
    def member_id(self) -> str | None:
        return None if self.org_id is None else self.user_id


class Cost(NamedTuple):
    amount: int
    units: Units | None = None
    refusal: Problem | None = None  # it cannot be priced today, which does not matter if it is a repeat


class Costed(ForPayer, kw_only=True):
    amount: Amount = UNSET
    meter: Annotated[str, Meta(max_length=MAX_LABEL, description="Prices `units`, in place of `amount`.")] | None = None
    units: Counts | None = None

    @property
    def names_cost(self) -> bool:
        return self.amount not in (UNSET, None) or (self.meter, self.units) != (None, None)

    def cost(self, catalog: Catalog, *, zero: bool = False, meter: str | None = None) -> Cost:
        """`meter` stands in if the request names none."""
        if self.meter is None and self.units is None and self.amount is not UNSET:
            return Cost(parse_credits(self.amount, zero=zero))
        meter = meter if self.meter is None else self.meter
        if self.units is None or self.amount not in (UNSET, None):
            raise Invalid("invalid_body", "The body is not valid: give either `amount`, or `meter` and `units`.")
        if meter is None:
            raise Invalid("invalid_body", "The body is not valid: `units` need a `meter`, here or on their hold.")
        units = read_units(self.units)
        try:
            return Cost(cost_of(catalog, meter, units), units)
        except Invalid as refusal:
            return Cost(0, units, refusal)


class Labelled(Costed, kw_only=True):
    description: Text | None = None
    reference_id: Text | None = None
    feature: Feature | None = None

    def __post_init__(self) -> None:
        if self.amount is UNSET and not self.names_cost:
            raise ValueError("give either `amount`, or `meter` and `units`")

    def fingerprint(self, cost: Cost, *terms: object, overdraw: bool = False) -> tuple[object, ...]:
        """What a repeat must match. Optional fields are appended only if one is set, so stored keys still match."""
        first = (None if cost.units is not None else cost.amount, *terms, self.description, self.reference_id)
        newer = (self.meter, cost.units, self.feature, self.member_id, overdraw or None)
        return first if newer.count(None) == len(newer) else (*first, *newer)
