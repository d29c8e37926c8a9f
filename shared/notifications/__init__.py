"""Notifying the app's backend of what has happened, using Standard Webhooks."""
