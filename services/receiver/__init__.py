"""The webhook receiver. It verifies and queues, and knows nothing of Postgres."""
