"""Telling the app's backend what has happened, by Standard Webhooks."""

from compat import keep_released_names

keep_released_names(__name__)
