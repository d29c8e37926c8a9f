"""Use cases that call Stripe or take several transactions. Routes, commands and workers' jobs call these."""
