"""What the services and the workers have in common. It imports neither."""

from compat import keep_released_names

keep_released_names(__name__)
