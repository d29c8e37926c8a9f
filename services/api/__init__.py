"""The HTTP API. A route parses, calls one function of `shared`, and shapes the answer."""

from compat import keep_released_names

keep_released_names(__name__)
