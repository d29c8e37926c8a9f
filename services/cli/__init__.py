"""The `creditd` command: the one place that wires the services together."""

from compat import keep_released_names

keep_released_names(__name__)
