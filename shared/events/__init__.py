"""Settling: the one path by which facts from Stripe reach the ledger."""

from compat import keep_released_names

keep_released_names(__name__)
