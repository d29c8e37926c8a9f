"""The processes that face people and Stripe."""
