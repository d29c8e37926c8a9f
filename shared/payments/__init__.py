"""Payments through Checkout, their reversals, and the Stripe customers who make them."""

from compat import keep_released_names

keep_released_names(__name__)
