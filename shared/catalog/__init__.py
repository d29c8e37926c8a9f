"""The catalog: what is for sale, read from a TOML file."""

from compat import keep_released_names
from shared.catalog.loading import load_catalog
from shared.catalog.model import (
    MAX_CHARGE_CENTS,
    MAX_DAYS,
    MAX_LABEL,
    MAX_TOP_UPS,
    RATE_PARTS,
    Allowance,
    Bonus,
    Catalog,
    CheckoutTerms,
    Count,
    CountOrZero,
    Cycle,
    Days,
    LooseCredits,
    Meter,
    Name,
    Offer,
    Pack,
    Plan,
    PlanPrice,
    Price,
    TaxBehavior,
    TopUpTerms,
)

__all__ = [
    "MAX_CHARGE_CENTS",
    "MAX_DAYS",
    "MAX_LABEL",
    "MAX_TOP_UPS",
    "RATE_PARTS",
    "Allowance",
    "Bonus",
    "Catalog",
    "CheckoutTerms",
    "Count",
    "CountOrZero",
    "Cycle",
    "Days",
    "LooseCredits",
    "Meter",
    "Name",
    "Offer",
    "Pack",
    "Plan",
    "PlanPrice",
    "Price",
    "TaxBehavior",
    "TopUpTerms",
    "load_catalog",
]

keep_released_names(__name__)
