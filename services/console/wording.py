"""How the console's templates write amounts, times, links and codes."""

from datetime import UTC, datetime
from urllib.parse import quote, urlencode
from uuid import UUID

from shared.core.clock import from_unix
from shared.core.credits import format_credits
from shared.core.currencies import major_units

ROOT = "/console"

_DASHBOARD = "https://dashboard.stripe.com"
_SECTIONS = {"cus": "customers", "pi": "payments", "sub": "subscriptions", "in": "invoices", "evt": "events"}
_ACTIONS = {"recover": "Recover from lost writes"}
_REASONS = {
    "consent_ended": "Stripe's record shows that the consent has ended. The customer must agree again",
    "monthly_cap": "the month's cap is reached",
}
_STEPS = {
    "closing": "Cancel its subscriptions and checkouts, and void its open invoices",
    "consent": "Record that a consent to top-ups has ended, or allows less",
    "member": "End the consent to top-ups of a member who was removed",
    "top_up": "Stop a top-up that had begun. Its charge may still go through",
}


def link(path: str = "", **query: object) -> str:
    given = {name: value for name, value in query.items() if value is not None}
    return f"{ROOT}{path}?{urlencode(given)}" if given else ROOT + path


def dashboard_link(stripe_id: str, livemode: bool) -> str | None:
    section = _SECTIONS.get(stripe_id.partition("_")[0])
    return section and f"{_DASHBOARD}{'' if livemode else '/test'}/{section}/{quote(stripe_id, safe='')}"


def _grouped(millionths: int) -> str:
    whole, dot, places = format_credits(abs(millionths)).partition(".")
    return f"{'-' * (millionths < 0)}{int(whole):,}{dot}{places}"


def _made_at(entry_id: UUID) -> datetime:
    return datetime.fromtimestamp((entry_id.int >> 80) // 1000, UTC)


FILTERS = {
    "action": lambda action: _ACTIONS.get(action, action.replace("_", " ").capitalize()),
    "reason": lambda reason: _REASONS.get(reason, reason.replace("_", " ")),
    "step": lambda kind: _STEPS.get(kind, kind),
    "credits": _grouped,
    "from_unix": from_unix,
    "made_at": _made_at,
    "time": lambda moment: f"{moment:%Y-%m-%d %H:%M:%S}",
    "major": lambda cents, currency: f"{major_units(cents, currency):,}",
    "money": lambda cents, currency: f"{major_units(cents, currency):,} {currency.upper()}",
}
