"""Money by day, in cents before tax: what was sold, refunded and earned, and what is still owed as credits."""

from compat import keep_released_names

keep_released_names(__name__)
