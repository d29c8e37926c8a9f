"""Routes under /control/ that make things happen on Stripe's side: for scripts, and the index page."""

import json
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, TypeVar

import msgspec
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from services.sandbox import control_bodies as bodies
from services.sandbox.control_bodies import (
    Body,
    ClockBody,
    DisputeBody,
    FailingBody,
    FaultsBody,
    RefundBody,
    SettleBody,
    ShapeBody,
    StatusBody,
)
from services.sandbox.courier import Courier, Faults
from services.sandbox.errors import SandboxError, require
from services.sandbox.model import Json, Subscription
from services.sandbox.params import parse_form
from services.sandbox.sandbox import Sandbox
from services.sandbox.store import DAY_S
from services.sandbox.web import from_browser, json_response, read_text, refuse_cross_origin, root_of
from shared.core.clock import format_time

B = TypeVar("B", bound=Body)


class Controls:
    def __init__(self, sandbox: Sandbox, courier: Courier | None) -> None:
        self.sandbox = sandbox
        self.courier = courier

    def routes(self) -> list[Route]:
        return [
            _get("/clock", self.clock),
            _post("/clock", ClockBody, self.advance),
            _get("/faults", self.faults),
            _post("/faults", FaultsBody, self.set_faults),
            _post("/fail_next", bodies.FailureBody, self.fail_next),
            _post("/lose_next", bodies.MishapBody, self.lose_next),
            _get("/shape", self.shape),
            _post("/shape", ShapeBody, self.set_shape),
            _post("/refunds", RefundBody, self.refund),
            _post("/refunds/{id}/fail", Body, self.fail_refund),
            _post("/disputes", DisputeBody, self.dispute),
            _post("/disputes/{id}", StatusBody, self.update_dispute),
            Route("/control/objects/{id}", self.show),
            _post("/sessions/{id}/settle", SettleBody, self.settle),
            _post("/subscriptions/{id}/end_period", Body, self.end_period),
            _post("/subscriptions/{id}/change_halfway", bodies.PriceBody, self.change_halfway),
            _post("/subscriptions/{id}/fail_renewals", FailingBody, self.fail_renewals),
            _post("/subscriptions/{id}/settle_debit", SettleBody, self.settle_debit),
            _post("/subscriptions/{id}/extend_trial", bodies.TrialBody, self.extend_trial),
            _post("/subscriptions/{id}/pause", bodies.PauseBody, self.pause),
            _post("/customers/{id}/adjust_balance", bodies.AmountBody, self.adjust_balance),
            _post("/customers/{id}/clear_balance", Body, self.clear_balance),
            _post("/customers/{id}/invoice", bodies.PaymentBody, self.invoice_customer),
            _post("/invoices/{id}/credit_note", bodies.CreditNoteBody, self.credit_note),
            _post("/invoices/{id}/pay", bodies.PaymentBody, self.pay_invoice),
            _post("/invoices/{id}/void", Body, self.void_invoice),
            _post("/invoices/{id}/settle", SettleBody, self.settle_invoice),
            _post("/payment_methods/{id}", bodies.CardBody, self.set_card),
            _get("/managed_payments", self.managed_payments),
            _post("/managed_payments", bodies.EnabledBody, self.set_managed_payments),
        ]

    def clock(self) -> Json:
        clock = self.sandbox.clock
        return {"now": format_time(clock.now()), "unix": clock.unix(), "offset_s": clock.offset_s}

    def advance(self, body: ClockBody, _: str) -> Json:
        self.sandbox.advance(body.seconds)
        return self.clock()

    def faults(self) -> Json:
        return asdict(self._courier().faults)

    def set_faults(self, body: FaultsBody, _: str) -> Json:
        self._courier().faults = Faults(**msgspec.structs.asdict(body))
        return self.faults()

    def fail_next(self, body: bodies.FailureBody, _: str) -> Json:
        self.sandbox.fail_next(body.count, body.status, body.path, code=body.code)
        return msgspec.structs.asdict(body)

    def lose_next(self, body: bodies.MishapBody, _: str) -> Json:
        self.sandbox.lose_next(body.count, body.path, body.status)
        return msgspec.structs.asdict(body)

    def shape(self) -> Json:
        return {"shape": self.sandbox.shape}

    def set_shape(self, body: ShapeBody, _: str) -> Json:
        self.sandbox.shape = body.shape
        return self.shape()

    def refund(self, body: RefundBody, _: str) -> Json:
        return self.sandbox.retrieve(self.sandbox.refund(body.payment_intent, body.amount_cents))

    def fail_refund(self, _: Body, refund_id: str) -> Json:
        self.sandbox.fail_refund(refund_id)
        return self.sandbox.retrieve(refund_id)

    def dispute(self, body: DisputeBody, _: str) -> Json:
        dispute_id = self.sandbox.dispute(body.payment_intent, body.amount_cents, body.status, currency=body.currency)
        return self.sandbox.retrieve(dispute_id)

    def update_dispute(self, body: StatusBody, dispute_id: str) -> Json:
        self.sandbox.update_dispute(dispute_id, body.status)
        return self.sandbox.retrieve(dispute_id)

    def settle(self, body: SettleBody, session_id: str) -> Json:
        self.sandbox.settle_delayed(session_id, body.succeeded)
        return self.sandbox.retrieve(session_id)

    def fail_renewals(self, body: FailingBody, subscription_id: str) -> Json:
        self.sandbox.fail_renewals(subscription_id, body.failing)
        return self.sandbox.retrieve(subscription_id)

    def settle_debit(self, body: SettleBody, subscription_id: str) -> Json:
        self.sandbox.settle_debit(subscription_id, body.succeeded)
        return self.sandbox.retrieve(subscription_id)

    async def show(self, request: Request) -> Response:
        return json_response(self.sandbox.retrieve(request.path_params["id"]))

    def end_period(self, _: Body, subscription_id: str) -> Json:
        with self.sandbox.moment():
            left_s = self.sandbox.state.get(Subscription, subscription_id).period_end - self.sandbox.now
        self.sandbox.advance(max(0, left_s))
        return self.sandbox.retrieve(subscription_id)

    def change_halfway(self, body: bodies.PriceBody, subscription_id: str) -> Json:
        """Moves the clock to the very middle of the period, so that the prorations are round."""
        sandbox = self.sandbox
        with sandbox.moment():
            subscription = sandbox.state.get(Subscription, subscription_id)
            middle = (subscription.period_start + subscription.period_end) // 2
            require(subscription.running and sandbox.now <= middle, "The middle of its period has passed.")
            left_s = middle - sandbox.now
        sandbox.advance(left_s)
        with sandbox.moment():
            sandbox.now = middle  # the wall clock may have ticked since
            sandbox.change_plan(subscription_id, body.price)
        return sandbox.retrieve(subscription_id)

    def extend_trial(self, body: bodies.TrialBody, subscription_id: str) -> Json:
        """Adds free days after the present period, whether that is a trial or was paid for."""
        with self.sandbox.moment():
            period_end = self.sandbox.state.get(Subscription, subscription_id).period_end
            self.sandbox.set_trial_end(subscription_id, period_end + body.days * DAY_S)
        return self.sandbox.retrieve(subscription_id)

    def pause(self, body: bodies.PauseBody, subscription_id: str) -> Json:
        self.sandbox.pause_collection(subscription_id, body.paused)
        return self.sandbox.retrieve(subscription_id)

    def adjust_balance(self, body: bodies.AmountBody, customer_id: str) -> Json:
        self.sandbox.adjust_balance(customer_id, body.amount_cents)
        return self.sandbox.retrieve(customer_id)

    def clear_balance(self, _: Body, customer_id: str) -> Json:
        self.sandbox.clear_balance(customer_id)
        return self.sandbox.retrieve(customer_id)

    def invoice_customer(self, body: bodies.PaymentBody, customer_id: str) -> Json:
        return self.sandbox.retrieve(self.sandbox.invoice_customer(customer_id, body.amount_cents or 0))

    def credit_note(self, body: bodies.CreditNoteBody, invoice_id: str) -> Json:
        return self.sandbox.retrieve(self.sandbox.credit_note(invoice_id, body.amount_cents, refund=body.refund))

    def pay_invoice(self, body: bodies.PaymentBody, invoice_id: str) -> Json:
        self.sandbox.pay_invoice(invoice_id, body.amount_cents)
        return self.sandbox.retrieve(invoice_id)

    def void_invoice(self, _: Body, invoice_id: str) -> Json:
        self.sandbox.void_invoice(invoice_id)
        return self.sandbox.retrieve(invoice_id)

    def settle_invoice(self, body: SettleBody, invoice_id: str) -> Json:
        self.sandbox.settle_invoice(invoice_id, body.succeeded)
        return self.sandbox.retrieve(invoice_id)

    def set_card(self, body: bodies.CardBody, payment_method: str) -> Json:
        self.sandbox.set_card(payment_method, body.card)
        return self.sandbox.retrieve(payment_method)

    def managed_payments(self) -> Json:
        return {"enabled": self.sandbox.managed_payments}

    def set_managed_payments(self, body: bodies.EnabledBody, _: str) -> Json:
        self.sandbox.managed_payments = body.enabled
        return self.managed_payments()

    def _courier(self) -> Courier:
        if self.courier is None:
            raise SandboxError("This sandbox delivers no webhooks.", status=404)
        return self.courier


def _get(path: str, read: Callable[[], Json]) -> Route:
    async def endpoint(_: Request) -> Response:
        return json_response(read())

    return Route(f"/control{path}", endpoint)


def _post(path: str, kind: type[B], act: Callable[[B, str], Json]) -> Route:
    async def endpoint(request: Request) -> Response:
        refuse_cross_origin(request)
        answer = act(_decode(await read_text(request), kind), request.path_params.get("id", ""))
        return RedirectResponse(f"{root_of(request)}/", 303) if from_browser(request) else json_response(answer)

    return Route(f"/control{path}", endpoint, methods=["POST"])


def _decode(text: str, kind: type[B]) -> B:
    """JSON or a form, told apart by the text because `curl -d` labels both as a form."""
    try:
        fields: dict[str, Any] = json.loads(text) if text.lstrip().startswith("{") else parse_form(text)
        return msgspec.convert({name: value for name, value in fields.items() if value != ""}, kind, strict=False)
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise SandboxError(f"Invalid body: {error}") from error
