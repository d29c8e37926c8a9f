"""Free and expiring credits during a chaos run: users who sign up, get bonuses, and spend while a gift expires."""

import asyncio
import itertools
import time
import tomllib
from datetime import datetime

from shared.core.clock import format_time, from_unix
from shared.ledger.reads import find_accounts
from tests.support.model import MILLION
from tests.support.model_grants import Wallet, end_of_month
from tests.support.world import eventually

BONUSES = """
[bonuses.signup]
credits = 50
expires_days = 30

[bonuses.referral]
credits = 5
once = false
"""

_GIFT, _GIFT_LASTS_S = 40, 3
_LONGEST_RUN_S = 4 * 3600


def allowance_for_a_run():
    """None if the month could end during the run, as the models do not know when each account is next used."""
    return 10 if end_of_month(time.time()) > time.time() + _LONGEST_RUN_S else 0


class Newcomers:
    def __init__(self, load, admin_key, random):
        self.load, self.admin_key, self.random = load, admin_key, random
        self.wallets, self.wrong = {}, []

    async def keep_coming(self):
        for number in itertools.count():
            await self._visit(f"n{number}")
            if not self.load.spending:
                return

    async def _visit(self, user):
        wallet = self.wallets[f"user:{user}"] = Wallet(self.load.allowance)
        bonuses = tomllib.loads(BONUSES)["bonuses"]

        async def post(path, apis=None, key=None, **body):
            """The model takes the time from the answer, and nothing else."""
            answer = await self.load.ask("POST", f"/api/v1{path}", {"user_id": user, **body}, apis, key)
            if answer.json().get("code") == "invalid_expiry":  # an outage lasted longer than the gift
                return None
            entry = answer.raise_for_status().json()
            wallet.wait_until(datetime.fromisoformat(entry["created_at"]).timestamp())
            wallet.use()
            return entry

        both_ways = (self.load.apis, self.load.apis[::-1])
        await asyncio.gather(*(post("/credits/bonuses", apis, bonus="signup") for apis in both_ways))
        wallet.claim("signup", bonuses["signup"])
        expires_at = int(time.time()) + _GIFT_LASTS_S
        gift = {"type": "bonus", "amount": _GIFT, "description": "A gift"}
        if await post("/admin/grants", key=self.admin_key, expires_at=format_time(from_unix(expires_at)), **gift):
            wallet.add(_GIFT, expires_at)
        for _ in range(8):
            await asyncio.sleep(0.5)
            if self.random.random() < 0.25:
                await post("/credits/bonuses", bonus="referral")
                wallet.claim("referral", bonuses["referral"])
                continue
            amount = self.random.choice([1, 3, 8, 8, 45])
            entry = await post("/credits/spend", amount=amount, overdraw=True)
            wallet.spend(amount)
            if entry["balance_after"] != str(wallet.balance):
                self.wrong.append(f"user:{user} was told {entry['balance_after']} and has {wallet.balance}")

    async def judge(self, pool):
        """How many credits expired, and what is wrong."""

        async def all_expired():
            return not await pool.fetchval("SELECT count(*) FROM grants WHERE remaining > 0 AND expires_at < now()")

        await eventually(all_expired, 60)
        wrong = list(self.wrong)
        for account in await find_accounts(pool, list(self.wallets)):
            wallet = self.wallets[account.id]
            wallet.wait_until(time.time())
            if (account.balance, account.deficit) != (wallet.balance * MILLION, wallet.deficit * MILLION):
                wrong.append(f"{account.id} has {account.balance - account.deficit}, not {wallet.balance} credits")
        return sum(wallet.lapsed for wallet in self.wallets.values()), wrong
