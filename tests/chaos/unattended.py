"""What goes on with nobody watching during a chaos run: notifications to a moody backend, and top-ups."""

import asyncio
import itertools
import time
from collections import Counter, defaultdict
from contextlib import suppress

from shared.ledger.reads import find_accounts
from tests.chaos.consents import Consents
from tests.support.backend import hang, refuse
from tests.support.billing import CATALOG
from tests.support.model import MILLION
from tests.support.top_ups import PATH, RULE, session_at
from tests.support.world import eventually

_CREDITS_FOR_CENTS = {pack.price: pack.credits for pack in CATALOG.packs.values()}
_CARDS = ("ok", "ok", "ok", "insufficient_funds", "ok", "stolen_card")
_MOOD_S = 4


def moody(random):
    """Mostly well, with a few failures; and for seconds on end it refuses everything, or hangs."""
    moods = random.choices([None, refuse, hang], [10, 1, 1], k=997)

    async def answer(notification, request):
        mood = moods[int(time.monotonic() / _MOOD_S) % len(moods)]
        mood = mood or random.choices([None, refuse, hang], [1000, 20, 1])[0]
        return mood and await mood(notification, request)

    return answer


class Toppers:
    """Customers who arrive one by one, save a card, and spend on. Some of Stripe's answers about them are lost.

    One in four ends or lowers the rule while its first top-up may be under way.
    """

    def __init__(self, load, random):
        self.load, self.stripe, self.random, self.cards = load, load.stripe, random, {}
        self.consents, self.bought = Consents(self.stripe), Counter()
        self._due_a_charge = []

    async def keep_coming(self):
        for number in itertools.count():
            account, changes_mind = f"user:t{number}", number % 4 == 2
            rule = {"pack_id": "large"} if changes_mind else {}
            await self.agree(account, _CARDS[number % len(_CARDS)], **rule)
            if number % 5 == 0:
                self.stripe.lose_next(1, self.random.choice(["/v1/invoices", "/v1/invoiceitems"]))
            if changes_mind:
                await (self.end_rule if number % 8 == 2 else self.lower_rule)(account, self.random.uniform(0, 2))
            else:
                self._due_a_charge.append(account)
            for _ in range(10):
                await self.load.spend(account, 20, self.load.apis)
                await asyncio.sleep(0.4)
                account = self.random.choice(list(self.cards))
            if not self.load.spending:
                return

    async def _ask(self, method, account, body=None):
        answer = await self.load.ask(method, f"{PATH}?user_id={account.removeprefix('user:')}", body)
        return answer.raise_for_status()

    async def agree(self, account, card, **changes):
        answer = await self._ask("PUT", account, RULE | changes)
        self.cards[account] = self.stripe.save_card(session_at(answer.json()["url"]), card)
        self.consents.note(account, self.cards[account], answer)

    async def lower_rule(self, account, after_s=0, **changes):
        await asyncio.sleep(after_s)
        self.consents.note(account, self.cards[account], await self._ask("PUT", account, RULE | changes))

    async def end_rule(self, account, after_s=0):
        await asyncio.sleep(after_s)
        self.consents.note(account, self.cards[account], await self._ask("DELETE", account))

    async def finish(self, pool):
        """Until only those are left that wait on purpose: for the gap between two, or after a decline."""

        async def all_done():
            await asyncio.sleep(1)
            query = """SELECT count(*) FROM top_ups WHERE due_at < now() + interval '3 seconds'
                       OR (due_at IS NOT NULL AND counted_at IS NOT NULL AND declines = 0)"""
            are_tried = all(self.stripe.attempts_on(self.cards[account]) for account in self._due_a_charge)
            return are_tried and not await pool.fetchval(query)

        with suppress(AssertionError):  # the verdict will say what is wrong
            await eventually(all_done, 300)
        await pool.execute("UPDATE top_up_rules SET status = 'paused'")  # so that the verdict is on a still picture
        await eventually(all_done, 300)

    async def judge(self, pool):
        """How many were paid, and what is wrong."""
        wrong, paid = [], 0
        for account in await find_accounts(pool, list(self.cards)):
            charges = self.stripe.attempts_on(self.cards[account.id])
            attempts = Counter(charge.status for charge in charges)
            paid += attempts["succeeded"]
            credits = sum(_CREDITS_FOR_CENTS[each.amount_cents] for each in charges if each.status == "succeeded")
            credits += self.bought[account.id] + self.load.allowance
            if account.balance - account.deficit != credits * MILLION - self.load.spent[account.id]:
                wrong.append(f"{account.id} has {account.balance - account.deficit} after {attempts}")
            if (account.id in self._due_a_charge and not attempts) or max(attempts.values(), default=0) > 3:
                wrong.append(f"{account.id} was tried {attempts}")
        return paid, wrong


async def finish_notifying(pool, backend):
    """The backend is well again, and the minutes and hours between tries are skipped."""

    async def all_sent():
        await pool.execute("UPDATE notifications SET due_at = now() WHERE due_at > now() AND tried_at IS NOT NULL")
        await asyncio.sleep(0.5)
        return not await pool.fetchval("SELECT count(*) FROM notifications WHERE status <> 'delivered'")

    backend.answer = None
    with suppress(AssertionError):  # the verdict will say what is wrong
        await eventually(all_sent, 600)


async def judge_notifications(pool, backend):
    """What arrived, against the ledger and the payments. Returns what is wrong."""
    by_account, told = defaultdict(list), defaultdict(Counter)
    for notification in sorted(backend.taken.values(), key=lambda each: each["data"]["sequence"]):
        kind, data = notification["type"], notification["data"]
        by_account[data["account"]].append((kind, data["sequence"]))
        told[kind][data.get("entry", {}).get("id") or data.get("payment", {}).get("sessionId")] += 1
    wrong = []
    for kind, query in {
        "credits.granted": """SELECT id::text FROM entries WHERE amount > 0
            AND type IN ('purchase', 'subscription', 'bonus') AND reference_type IS DISTINCT FROM 'allowance'""",
        "payment.completed": "SELECT session_id FROM payments WHERE status = 'completed'",
        "payment.failed": "SELECT session_id FROM payments WHERE status = 'failed'",
    }.items():
        happened = Counter(row[0] for row in await pool.fetch(query))
        if told[kind] != happened:
            wrong.append(
                f"{kind}: {(happened - told[kind]).total()} missing, {(told[kind] - happened).total()} too many"
            )
    for account, sequence, balance in await pool.fetch("SELECT id, coalesce(sequence, 0), balance FROM accounts"):
        if [number for _, number in by_account[account]] != list(range(1, sequence + 1)):
            wrong.append(f"{account} has gaps or repeats in its sequence")
        crossings = [kind for kind, _ in by_account[account] if kind in ("balance.low", "balance.restored")]
        is_low = balance < 1000 * MILLION
        if any(a == b for a, b in itertools.pairwise(crossings)) or (
            crossings and (crossings[-1] == "balance.low") != is_low
        ):
            wrong.append(f"{account} was told of a crossing twice, or not of its last")
    return wrong
