"""Records in the shapes of the SDK's API version. Fields not named here come from its types, as null."""

import stripe

from services.sandbox.model import (
    AnyRecord,
    BalanceTransaction,
    Charge,
    CreditNote,
    Customer,
    Dispute,
    Invoice,
    InvoicePayment,
    Json,
    Line,
    PaymentIntent,
    PaymentMethod,
    PortalConfiguration,
    PortalSession,
    Refund,
    Session,
    SetupIntent,
    State,
    Subscription,
    WebhookEndpoint,
)
from services.sandbox.render.account import (
    portal_configuration_fields,
    portal_session_fields,
    render_plan,
    render_price,
    render_product,
    render_webhook_endpoint,
    webhook_endpoint_fields,
)
from services.sandbox.render.cards import payment_method_fields, setup_intent_fields
from services.sandbox.render.customers import (
    balance_transaction_fields,
    customer_fields,
    session_fields,
    subscription_fields,
)
from services.sandbox.render.fields import NOT_SENT, render_list, render_object
from services.sandbox.render.invoices import credit_note_fields, invoice_fields, invoice_payment_fields, line_fields
from services.sandbox.render.payments import charge_fields, dispute_fields, payment_intent_fields, refund_fields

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
    match record:
        case Customer():
            return render_object(stripe.Customer, record, customer_fields(record))
        case BalanceTransaction():
            return render_object(stripe.CustomerBalanceTransaction, record, balance_transaction_fields(record))
        case Session():
            return render_object(stripe.checkout.Session, record, session_fields(record, state, base_url))
        case Subscription():
            return render_object(stripe.Subscription, record, subscription_fields(record, state))
        case Line():
            return render_object(stripe.InvoiceLineItem, record, line_fields(record, state))
        case Invoice():
            return render_object(stripe.Invoice, record, invoice_fields(record, state, base_url))
        case InvoicePayment():
            return render_object(stripe.InvoicePayment, record, invoice_payment_fields(record, state))
        case CreditNote():
            return render_object(stripe.CreditNote, record, credit_note_fields(record, state))
        case PaymentMethod():
            return render_object(stripe.PaymentMethod, record, payment_method_fields(record))
        case SetupIntent():
            return render_object(stripe.SetupIntent, record, setup_intent_fields(record))
        case PaymentIntent():
            return render_object(stripe.PaymentIntent, record, payment_intent_fields(record, state))
        case Charge():
            return render_object(stripe.Charge, record, charge_fields(record, state))
        case Refund():
            return render_object(stripe.Refund, record, refund_fields(record, state))
        case Dispute():
            return render_object(stripe.Dispute, record, dispute_fields(record, state))
        case PortalConfiguration():
            return render_object(stripe.billing_portal.Configuration, record, portal_configuration_fields(record))
        case PortalSession():
            return render_object(stripe.billing_portal.Session, record, portal_session_fields(record, base_url))
        case WebhookEndpoint():
            return render_object(stripe.WebhookEndpoint, record, webhook_endpoint_fields(record))
