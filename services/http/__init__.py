"""The HTTP server, and what every service on it shares: errors, deadlines and limits on clients."""
