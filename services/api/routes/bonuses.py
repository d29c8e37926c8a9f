"""Bonuses defined in the catalog. An app can give them with its service key."""

from typing import Annotated

from msgspec import Meta

from services.api.auth import Access
from services.api.costs import ForAccount
from services.api.error_codes import errors
from services.api.routing import Call, Routes
from shared.catalog.model import MAX_LABEL
from shared.core.errors import Invalid
from shared.ledger.commands import GrantBonus
from shared.views import Entry

routes = Routes("Free credits")


class BonusClaim(ForAccount, kw_only=True):
    bonus: Annotated[str, Meta(min_length=1, max_length=MAX_LABEL, description="Its id in the catalog.")]


@routes.add(
    "POST",
    "/api/v1/credits/bonuses",
    Access.SERVICE,
    idempotency_key="required",
    errors=errors("unknown_bonus", "account_closed", "invalid_amount"),
)
async def claim_bonus(call: Call, body: BonusClaim) -> Entry:
    """Give a bonus. A second claim of one that is given `once` answers with the first entry, whatever the key."""
    account, bonuses = body.account, call.runtime.catalog.bonuses
    bonus = bonuses.get(body.bonus) or Invalid(
        "unknown_bonus", f"There is no bonus {body.bonus!r}. The catalog has: {', '.join(bonuses) or 'none'}."
    )
    attempt = call.attempt(account, "bonus", body.bonus)
    return Entry.of(await call.runtime.ledger.run(GrantBonus(account, attempt, body.bonus, bonus, call.caller.key_id)))
