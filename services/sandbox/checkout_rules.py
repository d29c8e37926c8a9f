"""What Stripe refuses in a request for a Checkout Session."""

from services.sandbox.errors import SandboxError, missing, require
from services.sandbox.model import Customer, Item, Json
from services.sandbox.params import check_currency, check_email, check_url
from services.sandbox.payments import minimum_charge_cents
from services.sandbox.store import DAY_S

MAX_CHARGE_CENTS = 10**12 - 1
MAX_CUSTOM_TEXT = 1200
SELLING = ("payment", "subscription")
ONLY_IN_MODES = {
    "allow_promotion_codes": SELLING,
    "customer_creation": ("payment", "setup"),
    "invoice_creation": ("payment",),
    "line_items": SELLING,
    "optional_items": SELLING,
    "payment_intent_data": ("payment",),
    "payment_method_collection": ("subscription",),
    "saved_payment_method_options": SELLING,
    "setup_intent_data": ("setup",),
    "shipping_options": SELLING,
    "submit_type": SELLING,
    "subscription_data": ("subscription",),
}
EXCLUSIVE = [
    ("customer", "customer_email"),
    ("customer", "customer_creation"),
    ("allow_promotion_codes", "discounts"),
]
# What Stripe decides for itself when it is the seller.
NOT_WITH_MANAGED = (
    "adaptive_pricing",
    "automatic_tax",
    "customer_update",
    "invoice_creation",
    "payment_method_configuration",
    "shipping_address_collection",
    "shipping_options",
    "tax_id_collection",
)
NOT_WITHIN_MANAGED = {
    "payment_intent_data": ("receipt_email", "shipping", "statement_descriptor", "statement_descriptor_suffix"),
    "subscription_data": ("default_tax_rates", "invoice_settings"),
}


def check_options(params: Json) -> None:
    require(params.get("ui_mode", "hosted_page") == "hosted_page", "The sandbox has only hosted pages.", "ui_mode")
    for name in ("mode", "success_url"):
        if not params.get(name):
            raise missing(name)
    if params["mode"] == "setup":
        _check_setup(params)
    elif not params.get("line_items"):
        raise missing("line_items")
    for name, modes in ONLY_IN_MODES.items():
        allowed = name not in params or params["mode"] in modes
        require(allowed, f"{name} can only be used in {' or '.join(modes)} mode.", name)
    for place, text in params.get("custom_text", {}).items():
        fits = len(text["message"]) <= MAX_CUSTOM_TEXT
        require(fits, f"Custom text takes up to {MAX_CUSTOM_TEXT} characters.", f"custom_text[{place}][message]")
    for first, second in EXCLUSIVE:
        require(first not in params or second not in params, f"Give only one of {first} and {second}.", first)
    require("customer_update" not in params or "customer" in params, "customer_update needs a customer.")
    require("discounts" not in params, "No such coupon or promotion code.", "discounts", "resource_missing")
    reference = params.get("client_reference_id", "")
    require(len(reference) <= 200, "client_reference_id takes up to 200 characters.", "client_reference_id")
    check_email(params, "customer_email")
    check_url(params, "success_url")
    check_url(params, "cancel_url")


def _check_setup(params: Json) -> None:
    if "currency" in params:
        check_currency(params["currency"], "currency")
    elif "allowed_payment_method_types" not in params:
        raise missing("currency")
    types = params.get("allowed_payment_method_types", ["card"])
    require("card" in types, "The sandbox saves only cards.", "allowed_payment_method_types")
    for name in ("automatic_tax", "managed_payments"):
        enabled = params.get(name, {}).get("enabled")
        require(not enabled, f"You cannot set `{name}[enabled]=true` in `setup` mode.", name)


def check_times(params: Json, now: int) -> None:
    lifetime_s = params.get("expires_at", now + DAY_S) - now
    require(1800 <= lifetime_s <= DAY_S, "expires_at must be 30 minutes to 24 hours away.", "expires_at")
    data = params.get("subscription_data", {})
    days, end = data.get("trial_period_days"), data.get("trial_end")
    require(days is None or end is None, "Give only one of trial_end and trial_period_days.", "subscription_data")
    require(days is None or 1 <= days <= 730, "A trial lasts 1 to 730 days.", "subscription_data[trial_period_days]")
    require(end is None or end >= now + 2 * DAY_S, "trial_end must be 48 hours away.", "subscription_data[trial_end]")


def check_tax_details(params: Json, customer: Customer) -> None:
    """Tax features need details that an existing customer has, or that Checkout is allowed to save."""
    update = params.get("customer_update", {})
    if params.get("automatic_tax", {}).get("enabled"):
        known = customer.located or "auto" in (update.get("address"), update.get("shipping"))
        require(known, "Automatic tax needs the customer's address, or customer_update[address]=auto.")
    if params.get("tax_id_collection", {}).get("enabled"):
        require(update.get("name") == "auto", "Collecting a tax id needs customer_update[name]=auto.")
        known = "address" in customer.params or update.get("address") == "auto"
        require(known, "Collecting a tax id needs the customer's address, or customer_update[address]=auto.")


def check_managed(params: Json, items: list[Item]) -> None:
    message = "Managed Payments cannot be used in `setup` mode. Set managed_payments[enabled]=false."
    require(params["mode"] != "setup", message, "mode")
    refused = [name for name in NOT_WITH_MANAGED if name in params]
    for parent, names in NOT_WITHIN_MANAGED.items():
        refused += [f"{parent}[{name}]" for name in names if name in params.get(parent, {})]
    if refused:
        raise SandboxError(f"{refused[0]} cannot be used with Managed Payments.", param=refused[0])
    for index, item in enumerate(items):
        message = "With Managed Payments each product needs a tax code. Set one, or managed_payments[enabled]=false."
        require(item.price.tax_code, message, f"line_items[{index}]")


def check_items(items: list[Item], mode: str) -> None:
    recurring = [item for item in items if item.price.interval]
    if mode == "payment":
        require(not recurring, "A recurring price cannot be used in payment mode.", "line_items")
    else:
        require(recurring, "Subscription mode needs a recurring price.", "line_items")
        require(len(items) == 1, "The sandbox's subscriptions have a single item.", "line_items")
    currency, total_cents = items[0].price.currency, sum(item.amount_cents for item in items)
    require(all(item.price.currency == currency for item in items), "Currencies cannot be mixed.", "line_items")
    least = minimum_charge_cents(currency)
    require(not 0 < total_cents < least, f"The total must be at least {least}.", code="amount_too_small")
    require(total_cents <= MAX_CHARGE_CENTS, "The total is too large.", code="amount_too_large")
