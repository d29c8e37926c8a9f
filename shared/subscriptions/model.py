"""A subscription's state: which snapshot to believe, and which subscription is an account's current one."""

from collections.abc import Iterable

from msgspec import Struct
from msgspec.structs import replace

from shared.catalog.model import Cycle
from shared.gateway.facts import Item, State

LIVE = frozenset({"active", "trialing", "past_due"})
NEVER_STARTED = frozenset({"incomplete", "incomplete_expired"})
ENDED = frozenset({"canceled", "incomplete_expired"})


class Subscription(Struct, frozen=True):
    id: str
    account: str
    customer: str | None
    plan: str
    cycle: Cycle
    created: int
    had_trial: bool
    state: State  # with only the plan's item
    previous: State | None
    as_of: int
    contested: bool = False
    never_paid: bool = False  # its first payment failed, and no invoice was paid since

    @property
    def item(self) -> Item:
        return self.state.items[0]

    @property
    def is_paused(self) -> bool:
        return self.state.collection_paused or self.state.status == "paused"

    @property
    def ends_with_period(self) -> bool:
        """Whether it cancels by the period's end. In flexible billing mode, the portal sets only `cancel_at`."""
        cancel_at = self.state.cancel_at
        return self.state.cancel_at_period_end or (
            cancel_at is not None and cancel_at <= (self.item.period_end or cancel_at)
        )


def newer(known: Subscription | None, heard: Subscription, *, asked: bool) -> Subscription | None:
    """The snapshot to keep, or None if only Stripe can tell."""
    if known is None:
        return heard
    winner = _newer(known, heard, asked)
    return winner and replace(winner, had_trial=known.had_trial or heard.had_trial)


def _newer(known: Subscription, heard: Subscription, asked: bool) -> Subscription | None:
    if _position(known) != _position(heard):
        return max(known, heard, key=_position)
    if asked:
        return replace(heard, contested=True)
    if known.state == heard.state:
        # The same state with two different previous states means that it was reached twice in this second.
        twice = None not in (known.previous, heard.previous) and known.previous != heard.previous
        return replace(known if known.previous else heard, contested=known.contested or twice)
    # Two snapshots from one second can be ordered if exactly one follows from the other. Three could form a cycle.
    follows, precedes = heard.previous == known.state, known.previous == heard.state
    if follows == precedes or known.contested:
        return None
    return replace(heard if follows else known, contested=True)


def _position(subscription: Subscription) -> tuple[int, int]:
    """Order snapshots by status, then time: a subscription never returns to `incomplete` or resumes after ending."""
    status = subscription.state.status
    return 2 if status in ENDED else 0 if status == "incomplete" else 1, subscription.as_of


def current(subscriptions: Iterable[Subscription]) -> Subscription | None:
    """Prefer a live subscription, then the newest. One that was never paid for does not count."""
    started = (s for s in subscriptions if s.state.status not in NEVER_STARTED and not s.never_paid)
    return max(started, key=lambda s: (s.state.status in LIVE, s.created, s.id), default=None)
