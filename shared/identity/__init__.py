"""Who owns an account, and who is calling: account ids, members, API keys and token claims."""
