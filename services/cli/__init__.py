"""The `creditd` command: the one place that wires the services together."""
