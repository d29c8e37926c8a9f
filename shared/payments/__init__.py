"""Payments through Checkout, their reversals, and the Stripe customers who make them."""
