"""Records in the shapes of the SDK's API version. Fields not named here come from its types, as null."""

import stripe

from services.sandbox import model
from services.sandbox.model import AnyRecord, Json, State
from services.sandbox.render import account, cards, customers, invoices, payments
from services.sandbox.render.account import render_plan, render_price, render_product, render_webhook_endpoint
from services.sandbox.render.fields import NOT_SENT, render_list, render_object

__all__ = [
    "NOT_SENT",
    "render",
    "render_list",
    "render_plan",
    "render_price",
    "render_product",
    "render_webhook_endpoint",
]


def render(record: AnyRecord, state: State, base_url: str) -> Json:
    resource, values = _resource_and_fields(record, state, base_url)
    return render_object(resource, record, values)


def _resource_and_fields(record: AnyRecord, state: State, base_url: str) -> tuple[type[stripe.StripeObject], Json]:
    match record:
        case model.Customer():
            return stripe.Customer, customers.customer_fields(record)
        case model.BalanceTransaction():
            return stripe.CustomerBalanceTransaction, customers.balance_transaction_fields(record)
        case model.Session():
            return stripe.checkout.Session, customers.session_fields(record, state, base_url)
        case model.Subscription():
            return stripe.Subscription, customers.subscription_fields(record, state)
        case model.Line():
            return stripe.InvoiceLineItem, invoices.line_fields(record, state)
        case model.Invoice():
            return stripe.Invoice, invoices.invoice_fields(record, state, base_url)
        case model.InvoicePayment():
            return stripe.InvoicePayment, invoices.invoice_payment_fields(record, state)
        case model.CreditNote():
            return stripe.CreditNote, invoices.credit_note_fields(record, state)
        case model.PaymentMethod():
            return stripe.PaymentMethod, cards.payment_method_fields(record)
        case model.SetupIntent():
            return stripe.SetupIntent, cards.setup_intent_fields(record)
        case model.PaymentIntent():
            return stripe.PaymentIntent, payments.payment_intent_fields(record, state)
        case model.Charge():
            return stripe.Charge, payments.charge_fields(record, state)
        case model.Refund():
            return stripe.Refund, payments.refund_fields(record, state)
        case model.Dispute():
            return stripe.Dispute, payments.dispute_fields(record, state)
        case model.PortalConfiguration():
            return stripe.billing_portal.Configuration, account.portal_configuration_fields(record)
        case model.PortalSession():
            return stripe.billing_portal.Session, account.portal_session_fields(record, base_url)
        case model.WebhookEndpoint():
            return stripe.WebhookEndpoint, account.webhook_endpoint_fields(record)
