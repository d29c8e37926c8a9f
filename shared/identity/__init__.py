"""Whose an account is, and who is calling: account ids, members, API keys and the claims of tokens."""
