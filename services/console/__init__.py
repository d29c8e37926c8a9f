"""The operator's console: server-rendered pages for admin keys, with no scripts and nothing from other hosts."""

from compat import keep_released_names
from services.console.pages import console_routes

__all__ = ["console_routes"]

keep_released_names(__name__)
