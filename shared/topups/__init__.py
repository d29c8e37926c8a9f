"""Automatic top-up: the rules for charging a saved card when a balance runs low. `flows.topups` calls Stripe."""
