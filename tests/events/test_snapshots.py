"""Every short life of a dispute or a subscription, with every grouping into seconds, in every order of arrival."""

from itertools import accumulate, pairwise, permutations, product

from msgspec.structs import replace

from shared.gateway.facts import Item, Reversal, State
from shared.payments import reversals
from shared.subscriptions import model as state


def lives(statuses, length):
    """Each is a list of (status, the status before, the second)."""
    for life in product(statuses, repeat=length):
        if all(earlier != later for earlier, later in pairwise(life)):
            for ticks in product((0, 1), repeat=length - 1):
                yield list(zip(life, (None, *life), accumulate(ticks, initial=0), strict=False))


def outcomes(snapshots, newer, answer):
    """What is kept in the end, whether Stripe answers each question at once or all of them last."""
    for order, at_once in product(permutations(snapshots), (True, False)):
        known, questions = None, []
        for heard in order:
            if (kept := newer(known, heard, asked=False)) is None:
                questions.append(heard)
            known = kept or known
            while questions and (at_once or heard is order[-1]):
                known = newer(known, replace(answer, as_of=questions.pop().as_of), asked=True)
        yield known


def test_a_dispute_always_ends_with_its_true_outcome():
    for life in lives(("warning_under_review", "warning_closed", "needs_response", "won", "lost"), 4):
        inquiries = [status.startswith("warning") for status, _, _ in life]
        if inquiries == sorted(inquiries, reverse=True):
            snapshots = [Reversal("du", "dispute", "pi", 1, status, 0, second) for status, _, second in life]
            counts = {kept.status in reversals.COUNTS for kept in outcomes(snapshots, reversals.newer, snapshots[-1])}
            assert counts == {life[-1][0] in reversals.COUNTS}, life


def test_a_subscription_always_ends_in_its_true_state():
    def snapshot(price, before, second):
        now, previous = (name and State("active", (Item(name, 0, 1),)) for name in (price, before))
        return state.Subscription("sub", "user:u1", None, "plan", "monthly", 0, False, now, previous, second)

    for life in (*lives("abc", 3), *lives("abc", 4), *(each for each in lives("abc", 5) if each[0][0] == "a")):
        snapshots = [snapshot(*step) for step in life]
        answer = replace(snapshots[-1], previous=None)
        assert {kept.state for kept in outcomes(snapshots, state.newer, answer)} == {answer.state}, life
