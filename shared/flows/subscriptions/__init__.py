"""Subscribing, and opening Stripe's billing portal."""
