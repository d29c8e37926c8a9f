"""The one-off invoices that charge top-ups. Auto-advance is off, so Stripe never finalises or retries them itself."""

from collections.abc import AsyncIterator, Mapping
from typing import TYPE_CHECKING, Any

from msgspec import Struct

from shared.catalog.model import CheckoutTerms
from shared.gateway import decode, shapes
from shared.gateway.calls import StripeRefused, body_of, pages, read_answer
from shared.gateway.facts import TOP_UP_KEY, Decline, IssuedTopUp, TopUpInvoice, TopUpPayment
from shared.gateway.faults import decline_of
from shared.gateway.invoice_calls import list_invoices, void_invoice
from shared.gateway.invoices import tax_of
from shared.gateway.refusals import NotOurs
from shared.gateway.sessions import Goods
from shared.gateway.shapes import Link, id_of

if TYPE_CHECKING:
    from stripe import RequestOptions
    from stripe._v1_services import V1Services
    from stripe.params import InvoiceItemCreateParams


class _Payment(shapes.InvoicePayment):
    status: str | None = None


class _Invoice(shapes.Invoice):
    default_payment_method: Link = None
    hosted_invoice_url: str | None = None
    payments: shapes.Page[_Payment] | None = None


class _Verdict(Struct):
    reason: str | None = None
    advice_code: str | None = None


class _Charge(Struct):
    id: str
    status: str
    payment_method: str | None = None
    failure_code: str | None = None
    outcome: _Verdict | None = None


class _SetupIntent(Struct):
    payment_method: shapes.Id | shapes.Expanded


class TopUpInvoices:
    def __init__(self, api: "V1Services", decoder: decode.Decoder, terms: CheckoutTerms) -> None:
        self._api = api
        self._decoder = decoder
        self._terms = terms

    # Acting

    async def card_of(self, setup_intent: str) -> str:
        body = await body_of("setup_intents.retrieve", self._api.setup_intents.retrieve_async(setup_intent))
        return id_of(read_answer(body, _SetupIntent).payment_method)

    async def draft(
        self, top_up: str, customer: str, card: str, currency: str, metadata: Mapping[str, str], key: str
    ) -> TopUpInvoice:
        """Create a draft without the customer's coupons and pending items, or the Stripe account's tax default."""
        call = self._api.invoices.create_async(
            {
                "customer": customer,
                "currency": currency,
                "default_payment_method": card,
                "collection_method": "charge_automatically",
                "auto_advance": False,
                "pending_invoice_items_behavior": "exclude",
                "discounts": "",
                "automatic_tax": {"enabled": self._terms.tax == "automatic"},
                "metadata": {**metadata, TOP_UP_KEY: top_up},
            },
            {"idempotency_key": key},
        )
        return TopUpInvoice(
            read_answer(await body_of("invoices.create", call), shapes.Expanded).id, "draft", customer, card
        )

    async def fill(self, invoice: TopUpInvoice, goods: Goods, currency: str, key: str) -> None:
        params: InvoiceItemCreateParams = {
            "customer": invoice.customer or "",
            "invoice": invoice.id,
            "amount": goods.price_cents,
            "currency": currency,
            "description": goods.name,
            "discountable": False,
        }
        if self._terms.tax == "automatic":
            params["tax_code"], params["tax_behavior"] = self._terms.tax_code, self._terms.tax_behavior
        await body_of("invoice_items.create", self._api.invoice_items.create_async(params, {"idempotency_key": key}))

    async def finalise(self, invoice: TopUpInvoice, key: str) -> None:
        call = self._api.invoices.finalize_invoice_async(invoice.id, {"auto_advance": False}, _tried_once(key))
        await body_of("invoices.finalize", call)

    async def pay(self, invoice: TopUpInvoice, key: str) -> None:
        assert invoice.card is not None  # otherwise Stripe would charge another of the customer's cards
        call = self._api.invoices.pay_async(
            invoice.id, {"payment_method": invoice.card, "off_session": True}, _tried_once(key)
        )
        await body_of("invoices.pay", call)

    async def discard(self, invoice: TopUpInvoice) -> None:
        if invoice.status == "draft":
            await body_of("invoices.delete", self._api.invoices.delete_async(invoice.id))
        else:
            await void_invoice(self._api, invoice.id)

    # Asking

    async def find_draft(self, top_up: str, customer: str) -> str | None:
        """Find a draft whose creation response was lost. This lists invoices, because Stripe's search lags behind."""
        drafts = list_invoices(self._api, {"customer": customer, "status": "draft"}, shapes.Page[shapes.Invoice])
        found = [draft.id async for draft in drafts if (draft.metadata or {}).get(TOP_UP_KEY) == top_up]
        return found[-1] if found else None

    async def issued(self, account: str, customer: str, since: int) -> list[IssuedTopUp]:
        """The account's top-ups that were drafted since then, whether or not we still know of them. Newest first."""
        return await self._list_issued({"customer": customer, "created": {"gte": since}}, account)

    async def left_open(self, since: int) -> list[IssuedTopUp]:
        """Any account's top-ups that were drafted since then, and can still be paid."""
        return await self._list_issued({"status": "open", "created": {"gte": since}}, None)

    async def _list_issued(self, wanted: dict[str, Any], account: str | None) -> list[IssuedTopUp]:
        found = []
        async for each in list_invoices(self._api, wanted, shapes.Page[shapes.Invoice]):
            owner, times = self._decoder.owner_of_top_up(each.metadata), each.status_transitions or shapes.Transitions()
            if each.status != "draft" and each.metadata and owner and account in (None, owner):
                at = times.paid_at or times.finalized_at or each.created or wanted["created"]["gte"]
                found.append(IssuedTopUp(each.id, each.status or "", at, str(each.metadata[TOP_UP_KEY])))
        return found

    async def purchase(self, invoice_id: str, now: int) -> TopUpPayment:
        for fact in self._decoder.top_up(await self._retrieve(invoice_id), now):
            if isinstance(fact, TopUpPayment):
                return fact
        raise NotOurs("the invoice is not a top-up's")

    async def read(self, invoice_id: str, now: int) -> TopUpInvoice:
        try:
            found = await self._retrieve(invoice_id)
        except StripeRefused as refusal:
            if refusal.http_status != 404:
                raise
            return TopUpInvoice(invoice_id, "deleted")
        payments = [each for each in (found.payments.data if found.payments else ()) if each.payment.payment_intent]
        intents = [each.payment.payment_intent for each in payments]
        statuses = {intent.status for intent in intents if isinstance(intent, shapes.Expanded)}
        paid = [decode.invoice_payment(each) for each in payments if each.status == "paid"]
        card = id_of(found.default_payment_method)
        succeeded = (each for each in intents if isinstance(each, shapes.Expanded) and each.status == "succeeded")
        is_paid_by_card = any(intent.payment_method == card for intent in succeeded)
        return TopUpInvoice(
            id=found.id,
            status=found.status or "",
            customer=id_of(found.customer),
            card=card,
            lines=tuple(line.amount for line in found.lines.data),
            collects_debt=(found.amount_due or 0) > found.total,
            url=found.hosted_invoice_url,
            is_processing=bool(statuses & {"processing", "succeeded"}),
            needs_action="requires_action" in statuses,
            declines=() if is_paid_by_card else await self._declines(intents, card),
            is_paid_by_card=is_paid_by_card,
            facts=(*self._decoder.top_up(found, now), *paid) if found.status == "paid" else (),
            total_cents=found.total,
            tax_cents=tax_of(found),
            currency=found.currency,
        )

    async def _retrieve(self, invoice_id: str) -> _Invoice:
        call = self._api.invoices.retrieve_async(invoice_id, {"expand": ["payments.data.payment.payment_intent"]})
        return read_answer(await body_of("invoices.retrieve", call), _Invoice)

    async def _declines(self, intents: list[Link], card: str | None) -> tuple[Decline, ...]:
        """Read declines from the charges, because an invoice's own count omits attempts made through the API."""
        declines = []
        for intent in (each for each in intents if isinstance(each, shapes.Expanded) and each.latest_charge):
            async for charge in self._charges(intent.id):
                if charge.status == "failed" and charge.payment_method == card:
                    verdict = charge.outcome or _Verdict()
                    reason = verdict.reason or charge.failure_code or ""
                    declines.append(decline_of(reason, verdict.advice_code))
        return tuple(reversed(declines))

    def _charges(self, intent: str) -> AsyncIterator[_Charge]:
        return pages(
            "charges.list",
            lambda page: self._api.charges.list_async(page | {"payment_intent": intent}),
            shapes.Page[_Charge],
        )


def _tried_once(key: str) -> "RequestOptions":
    """For a call that can take money. The SDK must not repeat it, as the consent may have ended since."""
    return {"idempotency_key": key, "max_network_retries": 0}
