"""What each customer has consented to, from the API's answers alone, and every charge of a saved card against that."""

import time
from collections import defaultdict
from typing import NamedTuple

from services.sandbox.model import Charge
from tests.support.billing import CATALOG


class Terms(NamedTuple):
    after: int  # how many charges of the card came before these terms
    price_cents: int = 0
    max_per_month: int = 0  # 0: the rule has ended


class Consents:
    def __init__(self, stripe):
        self.stripe, self.accounts, self.terms = stripe, {}, defaultdict(list)  # both by card

    def note(self, account, card, answer):
        """Call this as soon as the API has answered a `PUT` or a `DELETE`, or the card is saved.

        An answer that says that a top-up is pending leaves one more charge under the earlier terms.
        """
        is_pending = answer.status_code == 202 and "top_up" in answer.headers["Creditd-Pending"]
        terms = Terms(len(self.stripe.attempts_on(card)))
        if answer.request.method == "PUT":
            rule = answer.json()
            is_pending |= "top_up" in rule.get("pending", ())
            terms = Terms(terms.after, CATALOG.packs[rule["pack_id"]].price, rule["max_per_month"])
        self.accounts[card] = account
        self.terms[card].append(terms._replace(after=terms.after + (is_pending and bool(self.terms[card]))))

    def judge(self):
        """How many charges were tried, whether paid or declined, and what is wrong."""
        by_card, wrong = defaultdict(list), []
        for record in list(self.stripe.state.records.values()):
            if isinstance(record, Charge) and record.off_session:
                by_card[record.payment_method].append(record)
        for card, charges in by_card.items():
            by_month = defaultdict(set)  # a top-up that is tried again counts once
            for number, charge in enumerate(charges):
                terms = [Terms(0), *(each for each in self.terms[card] if each.after <= number)][-1]
                (top_ups := by_month[time.gmtime(charge.created)[:2]]).add(charge.payment_intent)
                whose = self.accounts.get(card, card)
                if not terms.max_per_month:
                    wrong.append(f"{whose} was charged with no consent")
                elif charge.amount_cents > terms.price_cents:
                    wrong.append(f"{whose} was charged {charge.amount_cents} cents, and allowed {terms.price_cents}")
                elif len(top_ups) > terms.max_per_month:
                    wrong.append(f"{whose} had {len(top_ups)} top-ups in a month, and allowed {terms.max_per_month}")
        return sum(map(len, by_card.values())), wrong
