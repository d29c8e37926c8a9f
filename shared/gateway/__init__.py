"""The border with Stripe: its signatures, its shapes and its API. Only facts leave this package."""
