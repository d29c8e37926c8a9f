"""The processes that face people and Stripe."""

from compat import keep_released_names

keep_released_names(__name__)
