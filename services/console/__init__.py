"""The operator's console: server-rendered pages for admin keys, with no scripts and nothing from other hosts."""

from services.console.pages import console_routes

__all__ = ["console_routes"]
