"""A customer with a top-up rule, and what Stripe has done to their cards."""

from services.sandbox.model import Invoice
from shared.flows.topups.charging import charge_top_ups
from tests.support.backend import NOWHERE
from tests.support.billing import bearer, token

PATH = "/api/v1/credits/top-up"
PAY = "/v1/invoices/*/pay"  # for the sandbox's `fail_next`
RULE = {"pack_id": "micro", "below": "50", "max_per_month": 3}
SETTINGS = NOWHERE | {"CREDITD_RATE_LIMIT_PER_MINUTE": "100000"}


def top_up_invoices(stripe, account):
    invoices = (each for each in stripe.state.records.values() if isinstance(each, Invoice))
    return [
        each for each in invoices if "creditd_top_up" in each.metadata and each.metadata["creditd_account"] == account
    ]


def session_at(url):
    return url.rpartition("/")[2]


class Topper:
    def __init__(self, world, user="u1", org=None):
        self.world, self.stripe, self.user, self.org = world, world.stripe, user, org
        self.account, self.cards = f"org:{org}" if org else f"user:{user}", []

    async def ask(self, method, body=None):
        query = {"orgId": self.org} if self.org else {}
        return await self.world.http.request(method, PATH, params=query, json=body, headers=bearer(token(self.user)))

    async def put(self, **changes):
        return (await self.ask("PUT", RULE | changes)).raise_for_status().json()

    async def rule(self):
        return (await self.ask("GET")).json()

    async def state(self):
        rule = await self.rule()
        return rule["status"], rule["reason"]

    async def save_card(self, url, card="ok"):
        self.cards.append(self.stripe.save_card(session_at(url), card))
        await self.world.deliver()

    async def agree(self, card="ok", **changes):
        await self.save_card((await self.put(**changes))["url"], card)

    def set_card(self, card):
        self.stripe.set_card(self.cards[-1], card)

    async def spend(self, amount, **more):
        whose = {"org_id": self.org} if self.org else {"user_id": self.user}
        return await self.world.as_service("/spend", whose | {"amount": str(amount), **more})

    async def work(self, after_s=0, runtime=None):
        """What the workers do, once that long has passed."""
        self.stripe.advance(after_s)
        await charge_top_ups(runtime or self.world.runtime)
        await self.world.deliver()

    @property
    def attempts(self):
        return [charge.status for card in self.cards for charge in self.stripe.attempts_on(card)]

    @property
    def invoices(self):
        return top_up_invoices(self.stripe, self.account)
