"""Opening a checkout, and asking Stripe what became of it."""
