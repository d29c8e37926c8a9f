"""The border with Stripe: its signatures, its shapes and its API. No other package parses its JSON."""

from compat import keep_released_names

keep_released_names(__name__)
