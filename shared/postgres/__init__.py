"""Postgres: connections, transactions and their time limits, leases and idempotency keys."""
