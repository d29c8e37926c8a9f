"""What a verified token's claims say: who the user is, which teams are theirs, and whether the token is for us."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from shared.core.errors import Invalid, Unauthenticated
from shared.identity.accounts import is_user_id, read_org_id

Payload = Mapping[str, object]

_SPACED = ("scope", "scp")  # OAuth writes these lists as one space-separated string


@dataclass(frozen=True, slots=True)
class Condition:
    """`claim=value`, or `claim=this|that`. If the claim is a list, one matching element is enough."""

    claim: str
    values: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Condition":
        claim, _, values = text.partition("=")
        return cls(claim.strip(), tuple(value.strip() for value in values.split("|")))

    def holds(self, payload: Payload) -> bool:
        found = [
            str(value).lower() if isinstance(value, bool) else _as_id(value) for value in _all(payload, self.claim)
        ]
        if self.claim in _SPACED:
            found = [word for text in found for word in text.split()]
        return any(value in found for value in self.values)


@dataclass(frozen=True, slots=True)
class ClaimRules:
    user_claim: str = "sub"
    org_claim: str | None = None
    billing: Condition | None = None
    required: tuple[Condition, ...] = ()

    def require(self, payload: Payload) -> None:
        for condition in self.required:
            if not condition.holds(payload):
                raise Unauthenticated("invalid_token", f"The token's `{condition.claim}` is missing or not accepted.")

    def user_id(self, payload: Payload) -> str:
        found = _find(payload, self.user_claim)
        if not is_user_id(user_id := _as_id(found)):
            rule = "is missing" if found is None else "must be 1 to 255 printable characters, or a whole number"
            raise Unauthenticated("invalid_token", f"The token's `{self.user_claim}` {rule}.")
        return user_id

    def org_ids(self, payload: Payload) -> frozenset[int | str]:
        """The token's organisations. Invalid ids are skipped, so the token still works for the user's own account."""
        found = set()
        for value in _all(payload, self.org_claim) if self.org_claim else ():
            with suppress(Invalid):
                found.add(read_org_id(_as_id(value)))
        return frozenset(found)

    def handles_billing(self, payload: Payload) -> bool:
        return self.billing is not None and self.billing.holds(payload)

    def sample(self, user_id: str) -> dict[str, str]:
        """Claims that these rules accept."""
        return {condition.claim: condition.values[0] for condition in self.required} | {self.user_claim: user_id}


def _find(within: object, name: str) -> object:
    """Find a claim by its full name (Auth0's are URLs), or else as a dotted path. `*` matches every key."""
    if not isinstance(within, Mapping):
        return None
    if name.startswith("*."):
        return [_find(member, name[2:]) for member in within.values()]
    if name in within:
        return within[name]
    for dot in reversed([at for at, letter in enumerate(name) if letter == "."]):
        if (found := _find(within.get(name[:dot]), name[dot + 1 :])) is not None:
            return found
    return None


def _all(payload: Payload, name: str) -> Iterator[object]:
    found = _find(payload, name)
    yield from found if isinstance(found, list) else [found]


def _as_id(value: object) -> str:
    """A string or integer as text, otherwise "". Floats are rejected because rounding could produce another id."""
    return str(value) if isinstance(value, str | int) and not isinstance(value, bool) else ""
