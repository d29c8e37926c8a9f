"""Whose fault an error from Stripe is, which decides what happens to a top-up.

The codes are from https://docs.stripe.com/error-codes and https://docs.stripe.com/declines/codes.
"""

from typing import Literal

from shared.core.errors import Invalid, Problem
from shared.gateway.calls import CustomerGone, StripeRefused
from shared.gateway.facts import Decline

Fault = Literal[
    "card",  # this customer's card or details. Only they can mend it
    "seller",  # the Stripe account, its key or the catalog. It hits every customer, and only the operator can mend it
    "passing",  # the same call may work later
]


def _codes(text: str) -> frozenset[str]:
    return frozenset(text.split())


_PASSING = _codes(
    """idempotency_key_in_use lock_timeout payment_method_not_available payment_method_provider_timeout
    processing_error rate_limit taxes_calculation_failed"""
)
_SELLERS = _codes(
    """account_invalid api_key_expired capability_not_active invoice_no_payment_method_types
    payment_method_configuration_failures payment_method_unactivated stripe_tax_inactive testmode_charges_only"""
)
_CARDS = _codes(
    """card_decline_rate_limit_exceeded card_declined customer_tax_location_invalid expired_card expired_payment_method
    payment_method_billing_details_address_missing payment_method_currency_mismatch payment_method_restricted
    payment_method_unexpected_state payment_intent_rate_limit_exceeded tax_id_invalid"""
)
_CUSTOMERS_PARAMETERS = _codes("customer default_payment_method payment_method")

# Card networks forbid another try after these declines, or it cannot succeed with the details that were saved.
_FINAL_ADVICE = _codes("confirm_card_data do_not_try_again")
_FINAL_DECLINES = _codes(
    """blocklist card_not_supported currency_not_supported do_not_try_again expired_card fraudulent highest_risk_level
    incorrect_address incorrect_cvc incorrect_number incorrect_zip invalid_account invalid_cvc invalid_expiry_month
    invalid_expiry_year invalid_number lost_card merchant_blacklist new_account_information_available pickup_card
    previously_declined_do_not_retry restricted_card revocation_of_all_authorizations revocation_of_authorization
    stolen_card stop_payment_order testmode_decline transaction_not_allowed"""
)


def fault_of(problem: Problem) -> Fault:
    """A refusal that we do not know is the seller's: the rule stays on, and a person looks at it."""
    if isinstance(problem, CustomerGone):
        return "card"
    if not isinstance(problem, StripeRefused):
        return "seller" if isinstance(problem, Invalid) else "passing"  # an amount that Stripe cannot charge
    code, status = problem.stripe_code, problem.http_status
    if code in _SELLERS or status in (401, 403):
        return "seller"
    if code in _PASSING or status not in (400, 402, 404):
        return "passing"
    return "card" if status == 402 or code in _CARDS or problem.param in _CUSTOMERS_PARAMETERS else "seller"


def decline_of(reason: str, advice: str | None) -> Decline:
    return Decline(reason, is_final=reason in _FINAL_DECLINES or advice in _FINAL_ADVICE)
