"""Settings: reading them from the environment, and naming every mistake in them."""
