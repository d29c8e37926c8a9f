"""The ledger: accounts, their grants and holds, and the entries that record every change."""

from compat import keep_released_names

keep_released_names(__name__)
