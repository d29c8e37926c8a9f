"""Automatic top-up: the customer's consent, and the worker's calls to Stripe."""
