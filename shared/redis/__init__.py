"""Redis: connections, failover, rate limits and announcements of changes."""
