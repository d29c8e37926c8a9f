"""Records in the shapes of the SDK's API version. Fields not named here come from its types, as null."""

from functools import cache
from typing import Any

import stripe

from services.sandbox.model import (
    AnyRecord,
    Charge,
    Customer,
    Dispute,
    Invoice,
    InvoicePayment,
    Json,
    Line,
    PaymentIntent,
    PortalConfiguration,
    PortalSession,
    Price,
    Refund,
    Session,
    State,
    Subscription,
)

EMBEDDED_LINES = 10
PRICES_CREATED = 1_700_000_000

# The SDK types these, but Stripe sends them only on request, only for a deleted object, or no longer.
NOT_SENT = frozenset(
    {"cash_balance", "invoice_credit_balance", "sources", "subscriptions", "tax"}
    | {"confirmation_secret", "currency_conversion", "currency_options", "deleted", "line_items"}
    | {"payments", "refunds", "secret", "tiers"}
)
ADDRESS = {"country": "US", "postal_code": "94000"}
NO_TAX = {"enabled": False}


def render(record: AnyRecord, state: State, base_url: str) -> Json:
    match record:
        case Customer():
            return _object(stripe.Customer, record, _customer(record))
        case Session():
            return _object(stripe.checkout.Session, record, _session(record, state, base_url))
        case Subscription():
            return _object(stripe.Subscription, record, _subscription(record))
        case Line():
            return _object(stripe.InvoiceLineItem, record, _line(record, state))
        case Invoice():
            return _object(stripe.Invoice, record, _invoice(record, state))
        case InvoicePayment():
            return _object(stripe.InvoicePayment, record, _invoice_payment(record, state))
        case PaymentIntent():
            return _object(stripe.PaymentIntent, record, _payment_intent(record))
        case Charge():
            return _object(stripe.Charge, record, _charge(record, state))
        case Refund():
            return _object(stripe.Refund, record, _refund(record, state))
        case Dispute():
            return _object(stripe.Dispute, record, _dispute(record, state))
        case PortalConfiguration():
            return _object(stripe.billing_portal.Configuration, record, _portal_configuration(record))
        case PortalSession():
            return _object(stripe.billing_portal.Session, record, _portal_session(record, base_url))


def render_list(data: list[Json], url: str, total_count: int) -> Json:
    """A list as it is embedded in another object."""
    has_more = total_count > len(data)
    return {"object": "list", "data": data, "has_more": has_more, "total_count": total_count, "url": url}


def render_price(price: Price) -> Json:
    return _fill(
        stripe.Price,
        _price_basics(price)
        | {
            "recurring": _recurrence(price) if price.interval else None,
            "tax_behavior": "unspecified",
            "type": "recurring" if price.interval else "one_time",
            "unit_amount": price.amount_cents,
            "unit_amount_decimal": str(price.amount_cents),
        },
    )


def render_plan(price: Price) -> Json:
    amounts = {"amount": price.amount_cents, "amount_decimal": str(price.amount_cents)}
    return _fill(stripe.Plan, _price_basics(price) | _recurrence(price) | amounts)


def render_webhook_endpoint(endpoint: Json, number: int) -> Json:
    defaults = {"id": f"we_{number:024}", "created": PRICES_CREATED, "metadata": {}, "status": "enabled"}
    return _fill(stripe.WebhookEndpoint, defaults | endpoint)


@cache
def _blank(resource: Any) -> Json:
    names = [name for name in resource.__annotations__ if name not in NOT_SENT and name[0].islower()]
    blank: Json = dict.fromkeys(sorted(names, key=lambda name: (name != "id", name != "object", name)))
    if "object" in blank:
        blank["object"] = resource.OBJECT_NAME
    if "livemode" in blank:
        blank["livemode"] = False
    return blank


def _fill(resource: Any, values: Json) -> Json:
    """`values` over every field of an SDK type, at every depth, sharing no dict with the records."""
    filled = _blank(resource) | values
    for name, value in values.items():
        if isinstance(value, dict):
            inner = resource._inner_class_types.get(name)
            # Details keyed by a payment method or destination hold only the one in use, not a null for each.
            keyed = name.startswith("payment_method_") or name == "destination_details"
            filled[name] = _fill(inner, value) if inner and not keyed else dict(value)
    return filled


def _object(resource: Any, record: AnyRecord, values: Json) -> Json:
    values["id"] = record.id
    if "created" in _blank(resource):
        values["created"] = record.created
    return _fill(resource, values)


def _pick(params: Json, *names: str) -> Json:
    return {name: params[name] for name in names if name in params}


def _price_basics(price: Price) -> Json:
    return {
        "id": price.id,
        "active": True,
        "billing_scheme": "per_unit",
        "created": PRICES_CREATED,
        "currency": price.currency,
        "metadata": {},
        "nickname": price.name,
        "product": price.product,
    }


def _recurrence(price: Price) -> Json:
    return {"interval": price.interval, "interval_count": 1, "usage_type": "licensed"}


def _customer(customer: Customer) -> Json:
    return {
        "balance": customer.balance_cents,
        "delinquent": False,
        "invoice_prefix": customer.id[-8:].upper(),
        "invoice_settings": {},
        "metadata": {},
        "next_invoice_sequence": customer.invoice_count + 1,
        "preferred_locales": [],
        "tax_exempt": "none",
    } | _pick(customer.params, "address", "description", "email", "metadata", "name", "phone")


def _session(session: Session, state: State, base_url: str) -> Json:
    params, one_time = session.params, session.params["mode"] == "payment"
    email = state.get(Customer, session.customer).params.get("email") if session.customer else None
    buyer = {
        "address": ADDRESS,
        "email": email or params.get("customer_email", "buyer@example.com"),
        "name": session.buyer_name,
        "tax_exempt": "none",
        "tax_ids": [],
    }
    receipt = params.get("invoice_creation", {})
    invoice_creation = {
        "enabled": receipt.get("enabled", False),
        "invoice_data": {"metadata": receipt.get("invoice_data", {}).get("metadata", {})},
    }
    return {
        "adaptive_pricing": {"enabled": params.get("adaptive_pricing", {}).get("enabled", False)},
        "amount_subtotal": session.subtotal_cents,
        "amount_total": session.total_cents,
        "automatic_tax": NO_TAX | _pick(params.get("automatic_tax", {}), "enabled"),
        "branding_settings": {
            "background_color": "#ffffff",
            "border_style": "rounded",
            "button_color": "#3b4cca",
            "display_name": "Sandbox",
            "font_family": "default",
        },
        "collected_information": {},
        "currency": session.currency,
        "custom_fields": [],
        "custom_text": {},
        "customer": session.customer,
        "customer_creation": "if_required" if one_time and "customer" not in params else None,
        "customer_details": buyer if session.status == "complete" else None,
        "discounts": [{"coupon": "SANDBOX", "promotion_code": None}] if session.discount_cents else [],
        "expires_at": session.expires_at,
        "invoice": session.invoice,
        "invoice_creation": invoice_creation if one_time else None,
        "managed_payments": {"enabled": False},
        "metadata": {},
        "payment_intent": session.payment_intent,
        "payment_method_collection": "if_required" if one_time else "always",
        "payment_method_configuration_details": {"id": "pmc_sandbox", "parent": None},
        "payment_method_options": {"card": {"request_three_d_secure": "automatic"}},
        "payment_method_types": ["card", "us_bank_account"],
        "payment_status": session.payment_status,
        "phone_number_collection": {"enabled": False},
        "saved_payment_method_options": {
            "allow_redisplay_filters": ["always"],
            "payment_method_remove": "disabled",
        },
        "shipping_options": [],
        "status": session.status,
        "subscription": session.subscription,
        "total_details": {"amount_discount": session.discount_cents, "amount_shipping": 0, "amount_tax": 0},
        "ui_mode": "hosted_page",
        "url": f"{base_url}/pay/{session.id}" if session.status == "open" else None,
        **_pick(params, "allow_promotion_codes", "billing_address_collection", "locale", "submit_type"),
        **_pick(params, "client_reference_id", "customer_creation", "customer_email", "metadata"),
        **_pick(params, "cancel_url", "mode", "payment_method_collection", "success_url"),
    }


def _subscription(subscription: Subscription) -> Json:
    price = subscription.item.price
    item = {
        "id": subscription.item_id,
        "created": subscription.created,
        "current_period_end": subscription.period_end,
        "current_period_start": subscription.period_start,
        "discounts": [],
        "metadata": {},
        "plan": render_plan(price),
        "price": render_price(price),
        "quantity": subscription.item.quantity,
        "subscription": subscription.id,
        "tax_rates": [],
    }
    items_url = f"/v1/subscription_items?subscription={subscription.id}"
    return {
        "automatic_tax": NO_TAX,
        "billing_cycle_anchor": subscription.anchor,
        "billing_mode": {"type": "flexible", "updated_at": subscription.created},
        "billing_schedules": [],
        "cancel_at": subscription.cancel_at,
        "cancel_at_period_end": False,  # in flexible billing mode the portal sets only `cancel_at`
        "canceled_at": subscription.canceled_at,
        "cancellation_details": {"reason": "cancellation_requested" if subscription.canceled_at else None},
        "collection_method": "charge_automatically",
        "currency": price.currency,
        "customer": subscription.customer,
        "default_tax_rates": [],
        "discounts": [],
        "ended_at": subscription.ended_at,
        "invoice_settings": {"issuer": {"type": "self"}},
        "items": render_list([_fill(stripe.SubscriptionItem, item)], items_url, 1),
        "latest_invoice": subscription.latest_invoice,
        "metadata": subscription.metadata,
        "payment_settings": {"save_default_payment_method": "off"},
        "start_date": subscription.created,
        "status": subscription.status,
        "trial_end": subscription.trial_end,
        "trial_settings": {"end_behavior": {"missing_payment_method": "create_invoice"}},
        "trial_start": subscription.created if subscription.trial_end else None,
    }


def _discount_amounts(amount_cents: int, invoice_id: str | None) -> list[Json]:
    return [{"amount": amount_cents, "discount": f"di_{(invoice_id or '')[3:]}"}] if amount_cents else []


def _line(line: Line, state: State) -> Json:
    credited = state.get(Line, line.credited_line) if line.credited_line else None
    credited_items = credited and {"invoice": credited.invoice, "invoice_line_items": [credited.id]}
    details: Json = {
        "invoice_item": line.invoice_item,
        "proration": line.proration,
        "proration_details": {"credited_items": credited_items},
        "subscription": line.subscription,
    }
    # A proration can come under either parent, so the sandbox uses both.
    parent, metadata = "invoice_item_details", {}
    if line.subscription and not line.deferred:
        subscription = state.get(Subscription, line.subscription)
        parent, details["subscription_item"] = "subscription_item_details", subscription.item_id
        metadata = {} if line.proration else subscription.metadata
    price = line.item.price
    return {
        "amount": line.amount_cents,
        "currency": price.currency,
        "description": line.description,
        "discount_amounts": _discount_amounts(line.discount_cents, line.invoice),
        "discountable": not line.proration,
        "discounts": [],
        "invoice": line.invoice,
        "metadata": metadata,
        "parent": {"type": parent, parent: details},
        "period": {"end": line.period_end, "start": line.period_start},
        "pretax_credit_amounts": [],
        "pricing": {
            "price_details": {"price": price.id, "product": price.product},
            "type": "price_details",
            "unit_amount_decimal": None if line.proration else str(line.amount_cents // line.item.quantity),
        },
        "quantity": line.item.quantity,
        "quantity_decimal": str(line.item.quantity),
        "subscription": line.subscription,
        "subtotal": line.amount_cents,
        "taxes": [],
    }


def _invoice(invoice: Invoice, state: State) -> Json:
    customer = state.get(Customer, invoice.customer)
    lines = [render(state.records[line_id], state, "") for line_id in invoice.lines[:EMBEDDED_LINES]]
    paid_cents = invoice.due_cents if invoice.status == "paid" else 0
    discounts = _discount_amounts(invoice.subtotal_cents - invoice.total_cents, invoice.id)
    parent = None
    if invoice.subscription:
        metadata = state.get(Subscription, invoice.subscription).metadata
        details = {"metadata": metadata, "subscription": invoice.subscription}
        parent = {"subscription_details": details, "type": "subscription_details"}
    return {
        "account_country": "US",
        "account_name": "Sandbox",
        "amount_due": invoice.due_cents,
        "amount_overpaid": 0,
        "amount_paid": paid_cents,
        "amount_remaining": invoice.due_cents - paid_cents,
        "amount_shipping": 0,
        "attempt_count": invoice.attempts,
        "attempted": invoice.attempts > 0 or invoice.status == "paid",
        "auto_advance": invoice.status == "open",
        "automatic_tax": NO_TAX,
        "billing_reason": invoice.billing_reason,
        "collection_method": "charge_automatically",
        "currency": invoice.currency,
        "customer": customer.id,
        "customer_email": customer.params.get("email"),
        "customer_name": customer.params.get("name"),
        "customer_tax_exempt": "none",
        "customer_tax_ids": [],
        "default_tax_rates": [],
        "discounts": [discount["discount"] for discount in discounts],
        "effective_at": invoice.created,
        "ending_balance": invoice.starting_balance_cents + invoice.total_cents - invoice.due_cents,
        "issuer": {"type": "self"},
        "lines": render_list(lines, f"/v1/invoices/{invoice.id}/lines", len(invoice.lines)),
        "metadata": invoice.metadata,
        "number": invoice.number,
        "parent": parent,
        "payment_settings": {},
        "period_end": invoice.created,
        "period_start": invoice.period_start,
        "post_payment_credit_notes_amount": 0,
        "pre_payment_credit_notes_amount": 0,
        "starting_balance": invoice.starting_balance_cents,
        "status": invoice.status,
        "status_transitions": {
            "finalized_at": invoice.created,
            "paid_at": invoice.closed_at if invoice.status == "paid" else None,
            "voided_at": invoice.closed_at if invoice.status == "void" else None,
        },
        "subtotal": invoice.subtotal_cents,
        "subtotal_excluding_tax": invoice.subtotal_cents,
        "total": invoice.total_cents,
        "total_discount_amounts": discounts,
        "total_excluding_tax": invoice.total_cents,
        "total_pretax_credit_amounts": [],
        "total_taxes": [],
        "webhooks_delivered_at": invoice.created,
    }


def _invoice_payment(payment: InvoicePayment, state: State) -> Json:
    invoice = state.get(Invoice, payment.invoice)
    status = "canceled" if invoice.status == "void" else invoice.status
    return {
        "amount_paid": invoice.due_cents if status == "paid" else None,
        "amount_requested": invoice.due_cents,
        "currency": invoice.currency,
        "invoice": invoice.id,
        "is_default": True,
        "payment": {"payment_intent": invoice.payment_intent, "type": "payment_intent"},
        "status": status,
        "status_transitions": {} if status == "open" else {f"{status}_at": invoice.closed_at},
    }


def _payment_basics(intent: PaymentIntent) -> Json:
    return {
        "amount": intent.amount_cents,
        "currency": intent.currency,
        "customer": intent.customer,
        "description": intent.description,
        "metadata": intent.metadata,
        "payment_method": intent.payment_method,
    }


def _payment_intent(intent: PaymentIntent) -> Json:
    decline = {"charge": intent.charge, "message": "The payment was declined.", "type": "card_error"}
    return _payment_basics(intent) | {
        "amount_capturable": 0,
        "amount_received": intent.amount_cents if intent.status == "succeeded" else 0,
        "capture_method": "automatic_async",
        "client_secret": f"{intent.id}_secret_sandbox",
        "confirmation_method": "automatic",
        "last_payment_error": decline if intent.status == "requires_payment_method" else None,
        "latest_charge": intent.charge,
        "payment_method_types": ["us_bank_account" if intent.delayed else "card"],
        "status": intent.status,
    }


def _charge(charge: Charge, state: State) -> Json:
    intent = state.get(PaymentIntent, charge.payment_intent)
    name = state.get(Session, intent.session).buyer_name if intent.session else None
    failed, details = charge.status == "failed", stripe.Charge.PaymentMethodDetails
    if intent.delayed:
        bank = {"account_holder_type": "individual", "account_type": "checking", "last4": "6789"}
        method = {"type": "us_bank_account", "us_bank_account": _fill(details.UsBankAccount, bank)}
    else:
        card = {"brand": "visa", "country": "US", "exp_month": 12, "exp_year": 2099, "last4": "4242"}
        method = {"type": "card", "card": _fill(details.Card, card)}
    return _payment_basics(intent) | {
        "amount_captured": 0 if failed else intent.amount_cents,
        "amount_refunded": charge.refunded_cents,
        "billing_details": {"address": ADDRESS, "name": name},
        "calculated_statement_descriptor": "SANDBOX",
        "captured": not failed,
        "disputed": bool(charge.disputes),
        "failure_code": "insufficient_funds" if failed else None,
        "outcome": {"risk_level": "normal", "type": "issuer_declined" if failed else "authorized"},
        "paid": charge.status == "succeeded",
        "payment_intent": intent.id,
        "payment_method_details": method,
        "refunded": charge.refunded_cents == intent.amount_cents,
        "status": charge.status,
    }


def _reversal_basics(reversal: Refund | Dispute, intent: PaymentIntent) -> Json:
    return {
        "amount": reversal.amount_cents,
        "charge": intent.charge,
        "currency": intent.currency,
        "payment_intent": intent.id,
        "status": reversal.status,
    }


def _refund(refund: Refund, state: State) -> Json:
    intent = state.get(PaymentIntent, refund.payment_intent)
    return _reversal_basics(refund, intent) | {
        "customer": intent.customer,
        "destination_details": {"card": {"reference_status": "pending", "type": "refund"}, "type": "card"},
        "failure_reason": "expired_or_canceled_card" if refund.status == "failed" else None,
        "metadata": refund.metadata,
        "payment_method": intent.payment_method,
        "reason": refund.reason,
    }


def _dispute(dispute: Dispute, state: State) -> Json:
    case_type = "inquiry" if dispute.status.startswith("warning_") else "chargeback"
    return _reversal_basics(dispute, state.get(PaymentIntent, dispute.payment_intent)) | {
        "balance_transactions": [],
        "enhanced_eligibility_types": [],
        "evidence": {"enhanced_evidence": {}},
        "evidence_details": {
            "due_by": dispute.created + 14 * 86_400,
            "enhanced_eligibility": {},
            "has_evidence": False,
            "past_due": False,
            "submission_count": 0,
            "submission_method": "not_submitted",
        },
        "is_charge_refundable": not dispute.funds_withdrawn,
        "metadata": {},
        "payment_method_details": {
            "card": {"brand": "visa", "case_type": case_type, "network": "visa"},
            "type": "card",
        },
        "reason": "fraudulent",
    }


def _portal_configuration(configuration: PortalConfiguration) -> Json:
    defaults: dict[str, Json] = {
        "customer_update": {"allowed_updates": []},
        "invoice_history": {},
        "payment_method_update": {},
        "subscription_cancel": {
            "cancellation_reason": {"enabled": False, "options": []},
            "mode": "at_period_end",
            "proration_behavior": "none",
        },
        "subscription_pause": {"duration": {"interval_options": [], "type": "indefinite"}},
        "subscription_update": {
            "default_allowed_updates": [],
            "proration_behavior": "none",
            "schedule_at_period_end": {"conditions": []},
            "trial_update_behavior": "end_trial",
        },
    }
    given = configuration.params["features"]
    return {
        "active": True,
        "business_profile": {},
        "features": {name: {"enabled": False} | each | given.get(name, {}) for name, each in defaults.items()},
        "is_default": False,
        "login_page": {"enabled": False},
        "metadata": {},
        "updated": configuration.created,
    } | _pick(configuration.params, "business_profile", "default_return_url", "metadata", "name")


def _portal_session(session: PortalSession, base_url: str) -> Json:
    return {
        "configuration": session.configuration,
        "customer": session.customer,
        "return_url": session.return_url,
        "url": f"{base_url}/portal/{session.id}",
    }
