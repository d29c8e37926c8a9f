"""Every route, and the calls about selling: customers, sessions, subscriptions, payments and events."""

from fnmatch import fnmatchcase

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from stripe import params as sdk
from stripe.params import billing_portal, checkout

from services.sandbox import model
from services.sandbox.api.account import AccountApi
from services.sandbox.api.calls import Calls
from services.sandbox.api.invoices import InvoiceApi
from services.sandbox.errors import SandboxError, missing, require
from services.sandbox.model import Json
from services.sandbox.paging import PAGING, page_of
from services.sandbox.params import refuse_others
from services.sandbox.store import DAY_S

RETENTION_S = 30 * DAY_S


class Api(Calls):
    def routes(self) -> list[Route]:
        sandbox, get, post, fetch, create = self.sandbox, self._get, self._post, self._fetch, self._create
        delete, change = self._delete, self._change
        return [
            *AccountApi(sandbox).routes(),
            *InvoiceApi(sandbox).routes(),
            post("/customers", sdk.CustomerCreateParams, create(sandbox.create_customer)),
            get("/customers/{id}", sdk.CustomerRetrieveParams, fetch(model.Customer)),
            post("/customers/{id}", sdk.CustomerUpdateParams, change(sandbox.update_customer)),
            post("/checkout/sessions", checkout.SessionCreateParams, create(sandbox.create_session)),
            get("/checkout/sessions/{id}", checkout.SessionRetrieveParams, fetch(model.Session)),
            post("/checkout/sessions/{id}/expire", checkout.SessionExpireParams, self.expire_session),
            post("/subscriptions", sdk.SubscriptionCreateParams, create(sandbox.create_subscription)),
            get("/subscriptions/{id}", sdk.SubscriptionRetrieveParams, fetch(model.Subscription)),
            post("/subscriptions/{id}", sdk.SubscriptionUpdateParams, change(sandbox.update_subscription)),
            delete("/subscriptions/{id}", sdk.SubscriptionCancelParams, change(sandbox.delete_subscription)),
            get("/credit_notes/{id}", sdk.CreditNoteRetrieveParams, fetch(model.CreditNote)),
            get("/payment_intents/{id}", sdk.PaymentIntentRetrieveParams, fetch(model.PaymentIntent)),
            get("/setup_intents/{id}", sdk.SetupIntentRetrieveParams, fetch(model.SetupIntent)),
            get("/payment_methods/{id}", sdk.PaymentMethodRetrieveParams, fetch(model.PaymentMethod)),
            get("/charges", sdk.ChargeListParams, self.list_charges),
            get("/charges/{id}", sdk.ChargeRetrieveParams, fetch(model.Charge)),
            post("/refunds", sdk.RefundCreateParams, create(self.create_refund)),
            get("/refunds", sdk.RefundListParams, self.list_refunds),
            get("/refunds/{id}", sdk.RefundRetrieveParams, fetch(model.Refund)),
            get("/disputes/{id}", sdk.DisputeRetrieveParams, fetch(model.Dispute)),
            get("/events", sdk.EventListParams, self.list_events),
            post("/billing_portal/sessions", billing_portal.SessionCreateParams, create(sandbox.create_portal_session)),
            Route("/v1/{rest:path}", _unrecognized, methods=["GET", "POST", "DELETE"]),
        ]

    def expire_session(self, _: Json, session_id: str) -> Json:
        self.sandbox.expire(session_id)
        return self.sandbox.retrieve(session_id)

    def list_charges(self, params: Json, _: str) -> Json:
        refuse_others(params, PAGING | {"customer", "payment_intent"})
        state = self.sandbox.state
        for name, kind in (("customer", model.Customer), ("payment_intent", model.PaymentIntent)):
            if name in params:
                state.get(kind, params[name], name)

        def wanted(charge: model.Charge) -> bool:
            intent = state.get(model.PaymentIntent, charge.payment_intent)
            named = params.get("payment_intent") in (None, intent.id)
            return charge.shown and named and params.get("customer") in (None, intent.customer)

        ids = [each for each in self._newest(model.Charge) if wanted(state.get(model.Charge, each))]
        return page_of(self._retrieve(ids), params)

    def create_refund(self, params: Json) -> str:
        charge = self._named_charge(params)
        if charge is None:
            raise missing("payment_intent")
        charged_back = any(self.sandbox.state.get(model.Dispute, each).funds_withdrawn for each in charge.disputes)
        require(not charged_back, f"Charge {charge.id} has been charged back.", code="charge_disputed")
        return self.sandbox.refund(
            charge.payment_intent,
            params.get("amount"),
            reason=params.get("reason"),
            metadata=params.get("metadata"),
        )

    def list_refunds(self, params: Json, _: str) -> Json:
        charge = self._named_charge(params)
        if charge is None:  # a PaymentIntent that was never attempted has none
            return page_of([] if "payment_intent" in params else self._retrieve(self._newest(model.Refund)), params)
        return page_of(self._retrieve(charge.refunds[::-1]), params)

    def list_events(self, params: Json, _: str) -> Json:
        types, pattern = params.get("types"), params.get("type")
        require(not (types and pattern), "Give only one of type and types.", "types")
        require(len(types or ()) <= 20, "types takes at most 20 names.", "types")
        require("delivery_success" not in params, "The sandbox cannot filter by delivery.", "delivery_success")
        oldest = self.sandbox.now - RETENTION_S

        def wanted(event: Json) -> bool:
            named = event["type"] in types if types else fnmatchcase(event["type"], pattern or "*")
            return named and event["created"] >= oldest

        return page_of(self.sandbox.events[::-1], params, wanted)

    def _named_charge(self, params: Json) -> model.Charge | None:
        state, charge_id = self.sandbox.state, params.get("charge")
        if "payment_intent" in params:
            charge_id = state.get(model.PaymentIntent, params["payment_intent"], "payment_intent").charge
        return state.get(model.Charge, charge_id, "charge") if charge_id else None


async def _unrecognized(request: Request) -> Response:
    raise SandboxError(f"Unrecognized request URL ({request.method}: {request.url.path}).", status=404)
