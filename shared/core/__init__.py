"""What every other package uses: errors, credits, time, text, logs, metrics and batching. It has no store."""
