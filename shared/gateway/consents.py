"""A second record of each consent to top-ups, in its Stripe customer's metadata. No restore of Postgres can undo it."""

from typing import TYPE_CHECKING

import msgspec
from msgspec import Struct

from shared.gateway import shapes
from shared.gateway.calls import StripeRefused, body_of, read_answer
from shared.gateway.facts import CONSENT_KEY, ConsentRecord

if TYPE_CHECKING:
    from stripe._v1_services import V1Services

_UNREADABLE = ConsentRecord("")  # as if every consent had ended


class _Customer(Struct):
    metadata: shapes.Metadata = None


class Consents:
    def __init__(self, api: "V1Services") -> None:
        self._api = api

    async def read(self, customer: str) -> ConsentRecord | None:
        """None if there is no record: the consent is older than this release, or the customer has been deleted."""
        body = await body_of("customers.retrieve", self._api.customers.retrieve_async(customer))
        if (text := (read_answer(body, _Customer).metadata or {}).get(CONSENT_KEY)) is None:
            return None
        try:
            return msgspec.json.decode(str(text), type=ConsentRecord)
        except msgspec.DecodeError:
            return _UNREADABLE

    async def write(self, customer: str, record: ConsentRecord) -> None:
        metadata = {CONSENT_KEY: msgspec.json.encode(record).decode()}
        await body_of("customers.update", self._api.customers.update_async(customer, {"metadata": metadata}))

    async def narrow(self, customer: str, record: ConsentRecord, present: str | None) -> None:
        """Record that a consent has ended, or allows less. This never widens one.

        `present` is the session of the consent that the rule has now. Any other that Stripe holds is one that a restore
        forgot, and an ending ends that too.
        """
        try:
            stored = await self.read(customer)
            if stored and stored.session != record.session:
                wanted = stored if record.terms or stored.session == present else stored.ended_as(record.ended)
            else:
                wanted = stored.narrowed_to(record) if stored else record
            if wanted != stored:
                await self.write(customer, wanted)
        except StripeRefused as refusal:
            if refusal.stripe_code != "resource_missing":  # a customer who is gone cannot be charged
                raise
