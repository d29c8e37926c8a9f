"""The calls about invoices, their items and their payments."""

from starlette.routing import Route
from stripe import params as sdk

from services.sandbox.api.calls import Calls
from services.sandbox.errors import missing
from services.sandbox.model import Customer, Invoice, InvoicePayment, Json, Line, PaymentIntent, Subscription
from services.sandbox.paging import PAGING, page_of
from services.sandbox.params import refuse_others
from services.sandbox.render.invoices import render_invoice_item


class InvoiceApi(Calls):
    def routes(self) -> list[Route]:
        sandbox, get, post, change = self.sandbox, self._get, self._post, self._change
        return [
            post("/invoices", sdk.InvoiceCreateParams, self._create(sandbox.create_invoice)),
            get("/invoices", sdk.InvoiceListParams, self.list_invoices),
            get("/invoices/{id}", sdk.InvoiceRetrieveParams, self._fetch(Invoice)),
            self._delete("/invoices/{id}", sdk.InvoiceDeleteParams, self.delete_invoice),
            post("/invoices/{id}/finalize", sdk.InvoiceFinalizeInvoiceParams, change(sandbox.finalize_invoice)),
            post("/invoices/{id}/pay", sdk.InvoicePayParams, change(sandbox.charge_invoice)),
            post("/invoices/{id}/void", sdk.InvoiceVoidInvoiceParams, self.void_invoice),
            get("/invoices/{id}/lines", sdk.InvoiceLineItemListParams, self.list_lines),
            post("/invoiceitems", sdk.InvoiceItemCreateParams, self.create_item),
            get("/invoice_payments", sdk.InvoicePaymentListParams, self.list_invoice_payments),
        ]

    def list_invoices(self, params: Json, _: str) -> Json:
        refuse_others(params, PAGING | {"customer", "status", "subscription"})
        state, ids = self.sandbox.state, self._newest(Invoice)
        if "customer" in params:
            customer = state.get(Customer, params["customer"], "customer")
            ids = [each for each in ids if state.get(Invoice, each).customer == customer.id]
        if "subscription" in params:
            subscription = state.get(Subscription, params["subscription"], "subscription")
            ids = [each for each in ids if state.get(Invoice, each).subscription == subscription.id]
        return page_of(self._retrieve(ids), params)

    def delete_invoice(self, _: Json, invoice_id: str) -> Json:
        self.sandbox.delete_invoice(invoice_id)
        return {"id": invoice_id, "object": "invoice", "deleted": True}

    def void_invoice(self, _: Json, invoice_id: str) -> Json:
        self.sandbox.void_invoice(invoice_id)
        return self.sandbox.retrieve(invoice_id)

    def create_item(self, params: Json, _: str) -> Json:
        line = self.sandbox.state.get(Line, self.sandbox.create_invoice_item(params))
        return render_invoice_item(line, params["customer"], self.sandbox.state)

    def list_lines(self, params: Json, invoice_id: str) -> Json:
        return page_of(self._retrieve(self.sandbox.state.get(Invoice, invoice_id).lines), params)

    def list_invoice_payments(self, params: Json, _: str) -> Json:
        state = self.sandbox.state
        invoice_id, intent_id = params.get("invoice"), params.get("payment", {}).get("payment_intent")
        if invoice_id:
            ids = state.get(Invoice, invoice_id, "invoice").payments[::-1]
        elif intent_id:
            invoice_id = state.get(PaymentIntent, intent_id, "payment[payment_intent]").invoice
            ids = state.get(Invoice, invoice_id).payments if invoice_id else []
        elif "payment" in params:
            raise missing("payment[payment_intent]")
        else:
            ids = self._newest(InvoicePayment)
        payments = self._retrieve(ids)
        return page_of(payments, params, lambda each: intent_id in (None, each["payment"]["payment_intent"]))
