"""Money coming in and going back out: charges, refunds and disputes."""

from services.sandbox.errors import require
from services.sandbox.model import Charge, Dispute, PaymentIntent, Refund
from services.sandbox.store import operation
from services.sandbox.taxes import Taxes


def minimum_charge_cents(currency: str) -> int:
    return 30 if currency == "gbp" else 50


class Payments(Taxes):
    @operation
    def refund(
        self,
        payment_intent: str,
        amount_cents: int | None = None,
        *,
        reason: str | None = None,
        metadata: dict[str, str] | None = None,
    ) -> str:
        """Refunds part of a payment, or all that is left of it."""
        intent, charge = self._collected(payment_intent)
        left_cents = intent.amount_cents - charge.refunded_cents
        require(left_cents, f"Charge {charge.id} has already been refunded.", code="charge_already_refunded")
        amount_cents = left_cents if amount_cents is None else amount_cents
        require(0 < amount_cents <= left_cents, f"The refund must be from 1 to {left_cents}.", "amount")
        refund = self._add(Refund(self._id("re"), self.now, intent.id, amount_cents, reason, metadata or {}))
        charge.refunds.append(refund.id)
        charge.refunded_cents += amount_cents
        self._emit("refund.created", refund)
        self._emit("charge.refunded", charge)
        return refund.id

    @operation
    def fail_refund(self, refund_id: str) -> None:
        """The bank sends a refund back. The charge's total falls, with no new `charge.refunded`."""
        refund = self.state.get(Refund, refund_id)
        require(refund.status != "failed", f"Refund {refund.id} has already failed.")
        _, charge = self._collected(refund.payment_intent)
        before = self._snapshot(refund)
        refund.status = "failed"
        charge.refunded_cents -= refund.amount_cents
        self._emit("refund.updated", refund, before)
        self._emit("charge.refund.updated", refund, before)
        self._emit("refund.failed", refund)

    @operation
    def dispute(
        self,
        payment_intent: str,
        amount_cents: int | None = None,
        status: str = "needs_response",
        *,
        currency: str | None = None,
    ) -> str:
        """Opens a dispute: for the whole charge unless told otherwise, whatever has been refunded.

        In the currency that the buyer was shown, the whole charge is the amount that they were shown.
        """
        intent, charge = self._collected(payment_intent)
        if amount_cents is None:
            shown = intent.presentment
            amount_cents = shown[1] if shown and shown[0] == currency else intent.amount_cents
        require(amount_cents > 0, "The disputed amount must be positive.", "amount")
        dispute = self._add(Dispute(self._id("du"), self.now, intent.id, amount_cents, status, currency))
        charge.disputes.append(dispute.id)
        self._emit("charge.dispute.created", dispute)
        if dispute.funds_withdrawn:
            self._emit("charge.dispute.funds_withdrawn", dispute)
        if dispute.closed:
            self._emit("charge.dispute.closed", dispute)
        return dispute.id

    @operation
    def update_dispute(self, dispute_id: str, status: str) -> None:
        """Any status may follow any other, since Stripe reopens disputes and adds statuses."""
        dispute = self.state.get(Dispute, dispute_id)
        if status == dispute.status:
            return
        before, was_withdrawn = self._snapshot(dispute), dispute.funds_withdrawn
        dispute.status = status
        if dispute.closed:
            self._emit("charge.dispute.closed", dispute)
        else:
            self._emit("charge.dispute.updated", dispute, before)
        if dispute.funds_withdrawn != was_withdrawn:
            self._emit(f"charge.dispute.funds_{'reinstated' if was_withdrawn else 'withdrawn'}", dispute)

    def _collected(self, payment_intent: str) -> tuple[PaymentIntent, Charge]:
        intent = self.state.get(PaymentIntent, payment_intent, "payment_intent")
        require(intent.status == "succeeded", f"{intent.id} has no successful charge.", "payment_intent")
        return intent, self.state.get(Charge, intent.charge)

    def _open_intent(
        self,
        amount_cents: int,
        currency: str,
        customer: str | None,
        *,
        metadata: dict[str, str],
        description: str | None,
        delayed: bool,
    ) -> PaymentIntent:
        return self._add(
            PaymentIntent(
                id=self._id("pi"),
                created=self.now,
                amount_cents=amount_cents,
                currency=currency,
                customer=customer,
                metadata=metadata,
                description=description,
                payment_method=self._id("pm"),
                delayed=delayed,
            )
        )

    def _cancel_intent(self, intent: PaymentIntent, reason: str) -> None:
        if intent.status == "processing":
            self.state.get(Charge, intent.charge).status = "failed"
        intent.status, intent.canceled_at, intent.cancellation_reason = "canceled", self.now, reason
        self._emit("payment_intent.canceled", intent)

    def _new_charge(self, intent: PaymentIntent, off_session: bool) -> Charge:
        charge = Charge(self._id("ch"), self.now, intent.id, amount_cents=intent.amount_cents)
        charge.payment_method, charge.off_session = intent.payment_method, off_session
        return self._add(charge)

    def _charge(
        self, intent: PaymentIntent, outcome: str, decline_code: str | None = None, *, off_session: bool = False
    ) -> None:
        """Makes an attempt that is `pending`, `succeeded` or `failed`, or concludes the pending one."""
        if intent.status != "processing":
            intent.charge = self._new_charge(intent, off_session).id
        charge = self.state.get(Charge, intent.charge)
        charge.status, charge.decline_code = outcome, decline_code
        intent.status, event_type = {
            "pending": ("processing", "payment_intent.processing"),
            "succeeded": ("succeeded", "payment_intent.succeeded"),
            "failed": ("requires_payment_method", "payment_intent.payment_failed"),
        }[outcome]
        self._emit(f"charge.{outcome}", charge)
        self._emit(event_type, intent)
