"""The part of Stripe's HTTP API that creditd calls."""

from compat import keep_released_names
from services.sandbox.api.routes import Api

__all__ = ["Api"]

keep_released_names(__name__)
