"""Telling the app's backend what has happened, by Standard Webhooks."""
