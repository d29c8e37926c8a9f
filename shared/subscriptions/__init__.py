"""Subscriptions: their state, and the credits that their paid invoices bring month by month."""
