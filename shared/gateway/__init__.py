"""The border with Stripe: its signatures, its shapes and its API. No other package parses its JSON."""
