"""The way to Stripe's API. No call is ever made inside a database transaction."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING

import msgspec
import stripe
from msgspec import Struct
from msgspec.structs import replace

from shared.config.settings import CoreSettings
from shared.gateway import decode, facts, shapes
from shared.gateway.calls import body_of, make_call, pages, patiently, read_answer
from shared.gateway.consents import Consents
from shared.gateway.event_types import EVENT_TYPES
from shared.gateway.invoice_calls import list_invoices, void_invoice
from shared.gateway.invoices import invoice_lines
from shared.gateway.provisioning import Price, Provisioning
from shared.gateway.reading import read
from shared.gateway.sessions import Goods, Sale, SessionRequests
from shared.gateway.top_up_invoices import TopUpInvoices

if TYPE_CHECKING:
    from stripe.params import CustomerCreateParams, EventListParams
    from stripe.params.checkout import SessionCreateParams, SessionRetrieveParams


class OpenedSession(Struct, frozen=True):
    id: shapes.Id
    url: str


class Standing(Struct, frozen=True):
    """A subscription at this very moment."""

    status: str
    latest_invoice: str | None  # its status


class Gateway:
    def __init__(self, settings: CoreSettings) -> None:
        self._http = stripe.HTTPXClient(timeout=settings.stripe_timeout_s)
        base = settings.stripe_api_base
        self._api = stripe.StripeClient(
            settings.stripe_key,
            base_addresses={"api": base} if base else {},
            http_client=self._http,
            max_network_retries=1,
        ).v1
        self.requests = SessionRequests(settings.catalog.checkout, settings.instance)
        self.provisioning = Provisioning(self._api, settings.instance)
        self.consents = Consents(self._api)
        self.decoder = decode.Decoder(settings.livemode, settings.instance)
        self.top_up_invoices = TopUpInvoices(self._api, self.decoder, settings.catalog.checkout)

    async def close(self) -> None:
        await self._http.close_async()  # type: ignore[no-untyped-call]

    # Selling

    async def create_customer(self, account: str, idempotency_key: str, email: str | None = None) -> str:
        params: CustomerCreateParams = {"metadata": self.requests.metadata(account)}
        if email:
            params["email"] = email
        call = self._api.customers.create_async(params, {"idempotency_key": idempotency_key})
        return read_answer(await body_of("customers.create", call), shapes.Expanded).id

    async def customer_email(self, customer: str) -> str | None:
        body = await body_of("customers.retrieve", self._api.customers.retrieve_async(customer))
        return read_answer(body, shapes.Contact).email

    async def set_customer_email(self, customer: str, email: str) -> None:
        await body_of("customers.update", self._api.customers.update_async(customer, {"email": email}))

    async def open_purchase(
        self,
        sale: Sale,
        goods: Sequence[Goods],
        currency: str,
        total_credits: int,
        expiring: Mapping[int, int] | None = None,
    ) -> OpenedSession:
        return await self._open(self.requests.purchase(sale, goods, currency, total_credits, expiring))

    async def open_subscription(self, sale: Sale, price: str, trial_days: int) -> OpenedSession:
        return await self._open(self.requests.subscription(sale, price, trial_days))

    async def open_card(self, sale: Sale, currency: str, terms: str) -> OpenedSession:
        return await self._open(self.requests.card(sale, currency, terms))

    async def _open(self, params: "SessionCreateParams") -> OpenedSession:
        call = self._api.checkout.sessions.create_async(params)
        return read_answer(await body_of("sessions.create", call), OpenedSession)

    async def expire_checkout(self, session_id: str) -> None:
        await body_of("sessions.expire", self._api.checkout.sessions.expire_async(session_id))

    async def cancel_subscription(self, subscription_id: str) -> facts.SubscriptionSnapshot:
        call = self._api.subscriptions.cancel_async(subscription_id)
        return self.decoder.subscription(await body_of("subscriptions.cancel", call), None)

    async def payable_invoices(self, subscription_id: str) -> list[str]:
        """Those of a subscription that its customer could still pay. Stripe takes payment for a written-off one too."""
        found = []
        for status in ("open", "uncollectible"):
            wanted = {"subscription": subscription_id, "status": status}
            found += [each.id async for each in list_invoices(self._api, wanted, shapes.Page[shapes.Expanded])]
        return found

    async def void_invoice(self, invoice_id: str) -> None:
        await void_invoice(self._api, invoice_id)

    async def open_portal(self, customer: str, configuration: str, return_url: str) -> str:
        call = self._api.billing_portal.sessions.create_async(
            {"customer": customer, "configuration": configuration, "return_url": return_url}
        )
        return read_answer(await body_of("portal.open", call), OpenedSession).url

    # Asking how things stand. An answer takes the time of the event that raised the question, as it
    # is at least that new, and so no comparison rests on our own clock.

    async def payment(self, session_id: str, now: int, *, with_intent: bool = False) -> facts.PaymentFact:
        """A Checkout Session, or a top-up's invoice."""
        if facts.is_invoice(session_id):
            return await self.top_up_invoices.purchase(session_id, now)
        params: SessionRetrieveParams = {"expand": ["payment_intent"]} if with_intent else {}
        call = self._api.checkout.sessions.retrieve_async(session_id, params)
        return self.decoder.checkout(await body_of("sessions.retrieve", call), now)

    async def subscription(self, subscription_id: str, as_of: int | None) -> facts.SubscriptionSnapshot:
        call = self._api.subscriptions.retrieve_async(subscription_id)
        return self.decoder.subscription(await body_of("subscriptions.retrieve", call), as_of)

    async def standing(self, subscription_id: str) -> Standing:
        call = self._api.subscriptions.retrieve_async(subscription_id, {"expand": ["latest_invoice"]})
        found = read_answer(await body_of("subscriptions.retrieve", call), shapes.Subscription)
        latest = found.latest_invoice
        return Standing(found.status, latest.status if isinstance(latest, shapes.Expanded) else None)

    async def invoice(self, invoice_id: str, as_of: int) -> facts.PaidInvoice:
        body = await body_of("invoices.retrieve", self._api.invoices.retrieve_async(invoice_id))
        invoice = self.decoder.invoice(read(body, shapes.Invoice), as_of)
        return await self.with_all_lines(invoice) if invoice.has_more_lines else invoice

    async def with_all_lines(self, invoice: facts.PaidInvoice) -> facts.PaidInvoice:
        lines = pages(
            "invoices.lines",
            lambda page: self._api.invoices.line_items.list_async(invoice.id, page),
            shapes.Page[shapes.Line],
        )
        return replace(invoice, lines=invoice_lines([line async for line in lines]), has_more_lines=False)

    async def refunds(self, payment_intent: str, as_of: int) -> list[facts.Reversal]:
        found = pages(
            "refunds.list",
            lambda page: self._api.refunds.list_async(page | {"payment_intent": payment_intent}),
            shapes.Page[shapes.Reversal],
        )
        return [decode.reversal("refund", refund, as_of, payment_intent) async for refund in found]

    async def dispute(self, dispute_id: str, as_of: int) -> facts.Reversal:
        body = await body_of("disputes.retrieve", self._api.disputes.retrieve_async(dispute_id))
        return decode.reversal("dispute", read_answer(body, shapes.Reversal), as_of)

    async def charged(self, payment_intent: str) -> list[facts.Charged]:
        call = self._api.payment_intents.retrieve_async(payment_intent)
        return decode.charged(await body_of("payment_intents.retrieve", call), payment_intent)

    async def invoices_paid_by(self, payment_intent: str) -> list[facts.InvoicePayment]:
        paid_by = {"payment": {"type": "payment_intent", "payment_intent": payment_intent}}
        found = pages(
            "invoice_payments.list",
            lambda page: self._api.invoice_payments.list_async(page | paid_by),
            shapes.Page[shapes.InvoicePayment],
        )
        return [decode.invoice_payment(payment) async for payment in found]

    async def events(self, since: int, until: int, after: str | None) -> tuple[list[tuple[bytes, int]], bool]:
        """One page of the events we use, newest first and each with its time, and whether there is another."""
        params: EventListParams = {"types": list(EVENT_TYPES), "created": {"gte": since, "lte": until}, "limit": 100}
        if after:
            params["starting_after"] = after
        body = await patiently("events.list", lambda: self._api.events.list_async(params))
        page = read_answer(body, shapes.Page[msgspec.Raw])
        return [(bytes(event), read_answer(bytes(event), shapes.Event).created) for event in page.data], page.has_more

    # Checking the set-up

    async def price(self, price_id: str) -> Price:
        return read_answer(await body_of("prices.retrieve", self._api.prices.retrieve_async(price_id)), Price)

    async def time(self) -> datetime | None:
        """Stripe's clock, to the second. This also proves that the key can read events."""
        response = (await make_call("events.list", self._api.events.list_async({"limit": 1}))).last_response
        date = response.headers.get("date") if response else None
        return parsedate_to_datetime(date) if date else None
