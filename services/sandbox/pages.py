"""The hosted pages: Checkout, invoices, the billing portal, and an index that stands in for the Dashboard."""

from itertools import islice
from typing import Any, get_args

from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from services.sandbox import model
from services.sandbox.courier import Courier
from services.sandbox.errors import SandboxError, require
from services.sandbox.model import Json
from services.sandbox.params import parse_form
from services.sandbox.sandbox import Sandbox
from services.sandbox.web import read_text, refuse_cross_origin, root_of
from shared.core.clock import from_unix

RECENT = 50
ZERO_DECIMAL = "bif clp djf gnf jpy kmf krw mga pyg rwf vnd vuv xaf xof xpf"
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'",
}


def money(amount_cents: int, currency: str) -> str:
    if currency in ZERO_DECIMAL.split():
        return f"{amount_cents:,} {currency.upper()}"
    whole, cents = divmod(abs(amount_cents), 100)
    sign = "-" if amount_cents < 0 else ""
    return f"{sign}{whole:,}.{cents:02} {currency.upper()}"


templates = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
templates.filters.update(money=money, time=lambda seconds: f"{from_unix(seconds):%Y-%m-%d %H:%M} UTC")


def page(request: Request, name: str, status: int = 200, **context: Any) -> Response:
    html = templates.get_template(f"{name}.html").render(root=root_of(request), **context)
    return HTMLResponse(html.encode(errors="replace"), status, HEADERS)


class Pages:
    def __init__(self, sandbox: Sandbox, courier: Courier | None) -> None:
        self.sandbox = sandbox
        self.courier = courier

    def routes(self) -> list[Route]:
        return [
            Route("/", self.index),
            Route("/pay/{id}", self.checkout),
            Route("/pay/{id}", self.submit_checkout, methods=["POST"]),
            Route("/invoice/{id}", self.invoice),
            Route("/invoice/{id}", self.submit_invoice, methods=["POST"]),
            Route("/portal/{id}", self.portal),
            Route("/portal/{id}", self.submit_portal, methods=["POST"]),
        ]

    async def index(self, request: Request) -> Response:
        with self.sandbox.moment():
            records = self.sandbox.state.records
            return page(
                request,
                "index",
                sandbox=self.sandbox,
                courier=self.courier,
                records=records,
                payments=self._recent(model.PaymentIntent),
                subscriptions=self._recent(model.Subscription),
                invoices=self._recent(model.Invoice),
                customers=self._recent(model.Customer),
                methods=self._recent(model.PaymentMethod),
                cards=get_args(model.Card),
                shapes=get_args(model.Shape),
            )

    async def checkout(self, request: Request) -> Response:
        with self.sandbox.moment():
            session = self.sandbox.state.get(model.Session, request.path_params["id"])
            name, email = "setup" if session.saves_card else "checkout", self.sandbox.email_for(session)
            return page(request, name, session=session, email=email, cards=get_args(model.Card))

    async def submit_checkout(self, request: Request) -> Response:
        form = await _form(request)
        action, email = form.get("action", "pay"), str(form.get("email", ""))
        require(action in ("pay", "debit", "delayed", "coupon", "cancel"), f"Unknown action: {action}", "action")
        with self.sandbox.moment():
            session = self.sandbox.state.get(model.Session, request.path_params["id"])
            if action == "cancel":  # leaving the page does nothing to the session
                return RedirectResponse(session.params.get("cancel_url", f"{root_of(request)}/"), 303)
            first_click = session.status != "complete"  # a second goes where the first did
            if first_click and session.saves_card:
                self.sandbox.save_card(session.id, form.get("card", "ok"), email=email)
            elif first_click:
                discount_percent = 100 if action == "coupon" else 0
                delayed, debit = action == "delayed", action == "debit"
                self.sandbox.pay(
                    session.id, delayed=delayed, debit=debit, discount_percent=discount_percent, email=email
                )
        return RedirectResponse(session.params["success_url"].replace("{CHECKOUT_SESSION_ID}", session.id), 303)

    async def invoice(self, request: Request) -> Response:
        with self.sandbox.moment():
            invoice = self.sandbox.state.get(model.Invoice, request.path_params["id"])
            records = self.sandbox.state.records
            require(invoice.status != "draft", "A draft has no page.")
            lines, intent = [records[each] for each in invoice.lines], records.get(invoice.payment_intent or "")
            return page(request, "invoice", invoice=invoice, lines=lines, intent=intent)

    async def submit_invoice(self, request: Request) -> Response:
        await _form(request)
        with self.sandbox.moment():
            invoice = self.sandbox.state.get(model.Invoice, request.path_params["id"])
            if invoice.status != "paid":
                self.sandbox.pay_hosted(invoice.id)
        return RedirectResponse(f"{root_of(request)}/invoice/{invoice.id}", 303)

    async def portal(self, request: Request) -> Response:
        with self.sandbox.moment():
            session, customer, features = self._visit(request)
            return page(
                request,
                "portal",
                session=session,
                subscriptions=[self.sandbox.state.records[each] for each in reversed(customer.subscriptions)],
                offers=self._offers(features),
                can_cancel=features["subscription_cancel"]["enabled"],
            )

    async def submit_portal(self, request: Request) -> Response:
        form = await _form(request)
        with self.sandbox.moment():
            session, customer, features = self._visit(request)
            subscription = form.get("subscription", "")
            require(subscription in customer.subscriptions, "That is not this customer's subscription.")
            cancelling = features["subscription_cancel"]
            match form.get("action"):
                case "change" if form.get("price") in [price.id for price in self._offers(features)]:
                    updating = features["subscription_update"]
                    old = self.sandbox.state.get(model.Subscription, subscription).item.price
                    is_alike = old.tax_behavior == self.sandbox.price(form["price"]).tax_behavior
                    require(is_alike, "The portal changes only to a price of the same tax behaviour.")
                    reset = updating["billing_cycle_anchor"] == "now"
                    self.sandbox.change_plan(
                        subscription,
                        form["price"],
                        invoice_now=updating["proration_behavior"] == "always_invoice",
                        prorate=updating["proration_behavior"] != "none",
                        end_trial=updating["trial_update_behavior"] == "end_trial",
                        keep_anchor=self.sandbox.state.get(model.Subscription, subscription).flexible and not reset,
                        reset_anchor=reset,
                    )
                case "cancel" if cancelling["enabled"]:
                    self.sandbox.cancel(
                        subscription,
                        at_period_end=cancelling["mode"] == "at_period_end",
                        prorate=cancelling["proration_behavior"] != "none",
                    )
                case "resume":
                    self.sandbox.resume(subscription)
                case _:
                    raise SandboxError("The portal's configuration does not allow that.")
        return RedirectResponse(f"{root_of(request)}/portal/{session.id}", 303)

    def _recent(self, kind: type[model.Record]) -> list[model.Record]:
        newest = reversed(self.sandbox.state.records.values())
        return list(islice((each for each in newest if isinstance(each, kind)), RECENT))

    def _visit(self, request: Request) -> tuple[model.PortalSession, model.Customer, Json]:
        session = self.sandbox.state.get(model.PortalSession, request.path_params["id"])
        features = self.sandbox.retrieve(session.configuration)["features"]
        return session, self.sandbox.state.get(model.Customer, session.customer), features

    def _offers(self, features: Json) -> list[model.Price]:
        update = features["subscription_update"]
        if not (update["enabled"] and "price" in update["default_allowed_updates"]):
            return []
        offered = {price_id for product in update["products"] for price_id in product["prices"]}
        return [price for price in self.sandbox.prices.values() if price.id in offered and self.sandbox.on_sale(price)]


async def _form(request: Request) -> Json:
    refuse_cross_origin(request)
    return parse_form(await read_text(request))
