"""Stripe's events as they are kept: queued in Redis, and then recorded in Postgres with their outcomes."""
