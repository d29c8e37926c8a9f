"""Invoices, with their lines, payments and credit notes."""

import stripe

from services.sandbox import model
from services.sandbox.model import Json, State
from services.sandbox.render.fields import fill, pick, render_list, render_object
from services.sandbox.render.taxes import automatic_tax, tax_amounts

EMBEDDED_LINES = 10


def line_fields(line: model.Line, state: State) -> Json:
    credited = state.get(model.Line, line.credited_line) if line.credited_line and not line.credits_unbilled else None
    credited_items = credited and {"invoice": credited.invoice, "invoice_line_items": [credited.id]}
    details: Json = {
        "invoice_item": line.invoice_item,
        "proration": line.proration,
        "proration_details": {"credited_items": credited_items},
        "subscription": line.subscription,
    }
    # A proration can come under either parent, so the sandbox uses both.
    parent, metadata = "invoice_item_details", line.metadata
    if line.subscription and not line.deferred:
        subscription = state.get(model.Subscription, line.subscription)
        parent, details["subscription_item"] = "subscription_item_details", subscription.item_id
        metadata = {} if line.proration else subscription.metadata
    price = line.item.price
    return {
        "amount": line.amount_cents,
        "currency": price.currency,
        "description": line.description,
        "discount_amounts": _discount_amounts(line.discount_cents, line.invoice),
        "discountable": line.discountable and not line.proration,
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
        "subtotal": line.untaxed_cents,
        "taxes": tax_amounts([line]),
    }


def render_invoice_item(line: model.Line, customer_id: str, state: State) -> Json:
    fields = line_fields(line, state)
    alike = pick(fields, "amount", "currency", "description", "discountable", "discounts", "invoice", "metadata")
    alike |= pick(fields, "period", "pricing", "quantity", "quantity_decimal")
    own: Json = {
        "id": line.invoice_item,
        "customer": customer_id,
        "date": line.created,
        "proration": False,
        "tax_rates": [],
    }
    return fill(stripe.InvoiceItem, alike | own)


def invoice_fields(invoice: model.Invoice, state: State, base_url: str) -> Json:
    draft, unpaid = invoice.status == "draft", invoice.status in ("draft", "open")
    customer = state.get(model.Customer, invoice.customer)
    all_lines = [state.get(model.Line, each) for each in invoice.lines]
    embedded = all_lines[:EMBEDDED_LINES]
    lines = [render_object(stripe.InvoiceLineItem, line, line_fields(line, state)) for line in embedded]
    notes = [state.get(model.CreditNote, each) for each in invoice.credit_notes]
    discounts = _discount_amounts(sum(line.discount_cents for line in all_lines), invoice.id)
    parent = None
    if invoice.subscription:
        details = {"metadata": invoice.subscription_metadata, "subscription": invoice.subscription}
        parent = {"subscription_details": details, "type": "subscription_details"}
    return {
        "account_country": "US",
        "account_name": "Sandbox",
        "amount_due": invoice.due_cents,
        "amount_overpaid": invoice.overpaid_cents,
        "amount_paid": invoice.paid_cents,
        "amount_remaining": invoice.remaining_cents,
        "amount_shipping": 0,
        "attempt_count": invoice.attempts,
        "attempted": invoice.attempts > 0 or invoice.status == "paid",
        "auto_advance": invoice.auto_advance and unpaid,
        "automatic_tax": automatic_tax(invoice.taxed_by, "complete"),
        "automatically_finalizes_at": invoice.advance_at if draft else None,
        "billing_reason": invoice.billing_reason,
        "collection_method": "send_invoice" if invoice.due_date else "charge_automatically",
        "currency": invoice.currency,
        "customer": customer.id,
        "customer_email": customer.params.get("email"),
        "customer_name": customer.params.get("name"),
        "customer_tax_exempt": "none",
        "customer_tax_ids": [],
        "default_payment_method": invoice.default_payment_method,
        "default_tax_rates": [],
        "description": invoice.description,
        "discounts": [discount["discount"] for discount in discounts],
        "due_date": invoice.due_date,
        "effective_at": invoice.finalized_at,
        "ending_balance": None if draft else invoice.ending_balance_cents,
        "hosted_invoice_url": None if draft else f"{base_url}/invoice/{invoice.id}",
        "issuer": {"type": "self"},
        "lines": render_list(lines, f"/v1/invoices/{invoice.id}/lines", len(invoice.lines)),
        "metadata": invoice.metadata,
        "next_payment_attempt": invoice.advance_at if unpaid and not invoice.due_date else None,
        "number": invoice.number or None,
        "parent": parent,
        "payment_settings": {},
        "period_end": invoice.created,
        "period_start": invoice.period_start,
        "post_payment_credit_notes_amount": sum(note.post_payment_cents for note in notes),
        "pre_payment_credit_notes_amount": sum(note.pre_payment_cents for note in notes),
        "starting_balance": customer.balance_cents if draft else invoice.starting_balance_cents,
        "status": invoice.status,
        "status_transitions": {
            "finalized_at": invoice.finalized_at,
            "paid_at": invoice.closed_at if invoice.status == "paid" else None,
            "voided_at": invoice.closed_at if invoice.status == "void" else None,
        },
        "subtotal": invoice.subtotal_cents,
        "subtotal_excluding_tax": sum(line.untaxed_cents for line in all_lines),
        "total": invoice.total_cents,
        "total_discount_amounts": discounts,
        "total_excluding_tax": invoice.total_cents - sum(line.tax_cents for line in all_lines),
        "total_pretax_credit_amounts": [],
        "total_taxes": tax_amounts(all_lines),
        "webhooks_delivered_at": invoice.created,
    }


def invoice_payment_fields(payment: model.InvoicePayment, state: State) -> Json:
    invoice, intent = state.get(model.Invoice, payment.invoice), state.get(model.PaymentIntent, payment.payment_intent)
    return {
        "amount_paid": intent.amount_cents if payment.status == "paid" else None,
        "amount_requested": intent.amount_cents,
        "currency": invoice.currency,
        "invoice": invoice.id,
        "is_default": payment.id == invoice.invoice_payment,
        "payment": {"payment_intent": intent.id, "type": "payment_intent"},
        "status": payment.status,
        "status_transitions": {} if payment.status == "open" else {f"{payment.status}_at": payment.closed_at},
    }


def credit_note_fields(note: model.CreditNote, state: State) -> Json:
    invoice, refunds = state.get(model.Invoice, note.invoice), [state.get(model.Refund, each) for each in note.refunds]
    line = {
        "id": f"cnli_{note.id[3:]}",
        "amount": note.amount_cents,
        "description": "Credit",
        "discount_amount": 0,
        "discount_amounts": [],
        "pretax_credit_amounts": [],
        "tax_rates": [],
        "type": "custom_line_item",
    }
    kind = "pre_payment" if note.pre_payment_cents else "post_payment"
    return {
        "amount": note.amount_cents,
        "amount_shipping": 0,
        "currency": invoice.currency,
        "customer": invoice.customer,
        "customer_balance_transaction": note.balance_transaction,
        "discount_amount": 0,
        "discount_amounts": [],
        "effective_at": note.created,
        "invoice": invoice.id,
        "lines": render_list([fill(stripe.CreditNoteLineItem, line)], f"/v1/credit_notes/{note.id}/lines", 1),
        "metadata": {},
        "number": note.number,
        "pdf": f"https://sandbox.invalid/{note.id}.pdf",
        "post_payment_amount": note.post_payment_cents,
        "pre_payment_amount": note.pre_payment_cents,
        "pretax_credit_amounts": [],
        "refunds": [{"amount_refunded": each.amount_cents, "refund": each.id, "type": "refund"} for each in refunds],
        "status": "issued",
        "subtotal": note.amount_cents,
        "subtotal_excluding_tax": note.amount_cents,
        "total": note.amount_cents,
        "total_excluding_tax": note.amount_cents,
        "total_taxes": [],
        "type": "mixed" if note.pre_payment_cents and note.post_payment_cents else kind,
    }


def _discount_amounts(amount_cents: int, invoice_id: str | None) -> list[Json]:
    return [{"amount": amount_cents, "discount": f"di_{(invoice_id or '')[3:]}"}] if amount_cents else []
