"""The HTTP API. A route parses, calls one function of `shared`, and shapes the answer."""
