"""Webhook signatures."""

import time
from collections.abc import Iterable

from stripe import SignatureVerificationError, WebhookSignature

from shared.core.errors import Invalid

TOLERANCE_S = 300


def verify_signature(body: bytes, header: str, secrets: Iterable[str]) -> None:
    """Accept a body that one of the secrets signed within the tolerance, before or after now."""
    if not any(_signed_by(secret, body, header) for secret in secrets):
        raise Invalid("invalid_signature", "The Stripe-Signature header is missing or does not match the body.")
    # The SDK accepts any time in the future. It has read this value, so it is a number.
    signed_at = next(int(item.split("=")[1]) for item in header.split(",") if item.startswith("t="))
    if abs(signed_at - int(time.time())) > TOLERANCE_S:
        raise Invalid("invalid_signature", f"The signature's time is more than {TOLERANCE_S} s from ours.")


def _signed_by(secret: str, body: bytes, header: str) -> bool:
    try:
        WebhookSignature.verify_header(body, header, secret)
    except (SignatureVerificationError, ValueError, TypeError):
        # The first can describe our secret, so its text goes nowhere. The others are what the SDK
        # raises for a body that is not UTF-8 and a signature that is not ASCII.
        return False
    return True
