"""Pricing usage. At 125 credits for a million input tokens, 1,200 of them cost 0.15."""

from collections.abc import Mapping
from fractions import Fraction

from shared.catalog.model import RATE_PARTS, Catalog
from shared.core.credits import MAX_CREDITS, ONE, read_decimal
from shared.core.errors import Invalid
from shared.ledger.model import Units

MAX_UNIT_PLACES = 350  # so that a float can be sent as it prints, however small
MAX_COUNT = 10**18


def read_units(given: Mapping[str, object]) -> Units:
    """Normalise the counts, so that a retry is recognised as the same request however it writes its numbers."""
    return {unit: _count(unit, given[unit]) for unit in sorted(given)}


def _count(unit: str, given: object) -> int | str:
    if type(given) is int and 0 <= given <= MAX_COUNT:
        return given
    count = read_decimal(given, places=MAX_UNIT_PLACES)
    if count is None or not 0 <= count <= MAX_COUNT:
        raise Invalid(
            "invalid_units", f"units.{unit} must be a number from 0 to 1e18, of at most {MAX_UNIT_PLACES} places"
        )
    return int(count) if count == int(count) else f"{count:f}".rstrip("0")


def cost_of(catalog: Catalog, meter_id: str, units: Units) -> int:
    """The cost in millionths of a credit. The units' costs are summed exactly, and the total is rounded up."""
    if (meter := catalog.meters.get(meter_id)) is None:
        raise Invalid("unknown_meter", f"There is no meter {meter_id!r} in the catalog.")
    if unknown := [unit for unit in units if unit not in meter.rates]:
        known = ", ".join(meter.rates)
        raise Invalid("unknown_unit", f"The meter {meter_id!r} has no unit {unknown[0]!r}. It counts {known}.")
    rates = meter.whole_rates
    parts: int | Fraction = sum(
        rates[unit] * (count if isinstance(count, int) else Fraction(count)) for unit, count in units.items()
    )
    if (cost := -(-parts * ONE // (meter.per * RATE_PARTS))) > MAX_CREDITS * ONE:
        raise Invalid(
            "invalid_amount", f"These units cost more than {MAX_CREDITS} credits, the most for one operation."
        )
    return int(cost)
