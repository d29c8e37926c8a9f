"""Usage: what a meter's units cost, and totals by day, feature and member."""

from compat import keep_released_names

keep_released_names(__name__)
