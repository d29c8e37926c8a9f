"""The ledger: accounts, their grants and holds, and the entries that record every change."""
