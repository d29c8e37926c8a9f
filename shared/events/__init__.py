"""The inbox: every event from Stripe, and the one path by which its facts reach the ledger."""
