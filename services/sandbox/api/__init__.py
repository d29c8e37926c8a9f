"""The part of Stripe's HTTP API that creditd calls."""

from services.sandbox.api.routes import Api

__all__ = ["Api"]
