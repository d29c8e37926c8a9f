"""Settling: the one path by which facts from Stripe reach the ledger."""
