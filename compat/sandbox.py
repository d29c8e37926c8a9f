"""What the sandbox of 0.1.0 had. Its `Api` was one class, whose handlers are now spread over three."""

from services.sandbox.api import Api
from services.sandbox.api.account import AccountApi
from services.sandbox.api.invoices import InvoiceApi
from services.sandbox.model import Json

RECENT_PAYMENTS = 50
NO_TAX = {"enabled": False}
ONLY_IN_MODE = {
    "customer_creation": "payment",
    "invoice_creation": "payment",
    "payment_intent_data": "payment",
    "payment_method_collection": "subscription",
    "subscription_data": "subscription",
}


def fetch_price(self: Api, _: Json, price_id: str) -> Json:
    return AccountApi(self.sandbox).fetch_price(_, price_id)


def list_configurations(self: Api, params: Json, _: str) -> Json:
    return AccountApi(self.sandbox).list_configurations(params, _)


def list_webhook_endpoints(self: Api, params: Json, _: str) -> Json:
    return AccountApi(self.sandbox).list_endpoints(params, _)


def list_invoice_payments(self: Api, params: Json, _: str) -> Json:
    return InvoiceApi(self.sandbox).list_invoice_payments(params, _)


def list_lines(self: Api, params: Json, invoice_id: str) -> Json:
    return InvoiceApi(self.sandbox).list_lines(params, invoice_id)
