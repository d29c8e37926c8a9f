"""Used by every other package: errors, credits, time, text, logs, metrics and batching. None of it uses a database."""
