"""Usage: what a meter's units cost, and totals by day, feature and member."""
