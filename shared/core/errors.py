"""Errors meant for people. Each names its cause, and a `Problem` also carries its HTTP status."""

from collections.abc import Mapping
from typing import ClassVar


class ConfigError(Exception):
    """The configuration prevents a process from starting. The message lists every mistake that was found."""

    def __init__(self, heading: str, mistakes: list[str] | None = None) -> None:
        super().__init__("\n  - ".join([heading, *(mistakes or [])]))


class Problem(Exception):
    """A refused request. `code` is stable, and `extra` adds fields to the response body."""

    status: ClassVar[int] = 500

    def __init__(
        self, code: str, detail: str, *, retry_after_s: int | None = None, extra: Mapping[str, str] = {}
    ) -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail
        self.retry_after_s = retry_after_s
        self.extra = extra


class Invalid(Problem):
    status = 400


class Unauthenticated(Problem):
    status = 401


class TooFewCredits(Problem):
    status = 402


class Forbidden(Problem):
    status = 403


class NotFound(Problem):
    status = 404


class Conflict(Problem):
    status = 409


class TooLarge(Problem):
    status = 413


class RateLimited(Problem):
    status = 429


class StripeFailed(Problem):
    status = 502


class Unavailable(Problem):
    status = 503

    def __init__(self, code: str, detail: str, *, retry_after_s: int = 5) -> None:
        super().__init__(code, detail, retry_after_s=retry_after_s)
