"""A demo shop, and an example of integrating creditd: its backend uses nothing but the Python client.

The backend holds a service key and acts for whoever is signed in. The browser holds only that
user's short-lived JWT, with which it reads and listens. Here everyone is the same user.
"""

import time
from pathlib import Path
from typing import Any

import jwt
import msgspec
import stripe
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from creditd_client import AsyncCreditd, CreditdError, InvalidNotification, Notification, verify_notification

DEMO_USER = "demo"
REPORT_COST = "12.5"
METER, MAX_OUTPUT_TOKENS = "assistant", 100
TOP_UP_BELOW, TOP_UPS_A_MONTH = "50", 3


class Shop:
    def __init__(
        self,
        creditd_url: str,
        service_key: str,
        jwt_secret: str,
        stripe_key: str,
        stripe_url: str | None,
        claims: dict[str, str] | None = None,
        notify_secret: str | None = None,
    ) -> None:
        self._creditd = AsyncCreditd(creditd_url, service_key, trust_env=False)
        self._home = f"{creditd_url}/shop/"
        self._jwt_secret = jwt_secret
        self._claims = claims or {"sub": DEMO_USER}
        self._notify_secret = notify_secret
        self._heard: dict[int, Notification] = {}  # by sequence, so that a repeat counts once
        self._stripe_http = stripe.HTTPXClient(timeout=10)
        self._stripe = stripe.StripeClient(
            stripe_key, base_addresses={"api": stripe_url} if stripe_url else {}, http_client=self._stripe_http
        ).v1
        self._actions = {
            "buy": self.buy,
            "subscribe": self.subscribe,
            "portal": self.portal,
            "spend": self.spend,
            "ask": self.ask,
            "refund": self.refund,
            "top-up": self.top_up,
            "no-top-up": self.no_top_up,
        }
        self.app = Starlette(
            routes=[
                Route("/token", self.token),
                Route("/notify", self.notify, methods=["POST"], max_body_size=65_536),
                Route("/notifications", self.notifications),
                Route("/do/{action}", self._act, methods=["POST"], max_body_size=4096),
                Mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True)),
            ]
        )

    async def token(self, _request: Request) -> Response:
        """What your own sign-in would issue."""
        claims = self._claims | {"exp": int(time.time()) + 3600}
        return JSONResponse({"token": jwt.encode(claims, self._jwt_secret)}, headers={"Cache-Control": "no-store"})

    async def buy(self, form: dict[str, Any]) -> Response:
        return _send_to((await self._creditd.buy_pack(form["pack"], user_id=DEMO_USER)).url)

    async def subscribe(self, form: dict[str, Any]) -> Response:
        checkout = await self._creditd.subscribe(form["plan"], billing_cycle=form["cycle"], user_id=DEMO_USER)
        return _send_to(checkout.url)

    async def portal(self, _form: dict[str, Any]) -> Response:
        return _send_to((await self._creditd.portal(user_id=DEMO_USER)).url)

    async def top_up(self, form: dict[str, Any]) -> Response:
        rule = await self._creditd.set_top_up(
            form["pack"], below=TOP_UP_BELOW, max_per_month=TOP_UPS_A_MONTH, user_id=DEMO_USER, success_url=self._home
        )
        return _send_to(rule.url)

    async def no_top_up(self, _form: dict[str, Any]) -> Response:
        unfinished = await self._creditd.stop_top_up(user_id=DEMO_USER)
        if unfinished and "top_up" in unfinished.pending:
            return JSONResponse({"reply": "Top-up is off, but a charge had begun and may still go through."})
        return JSONResponse({})

    async def notify(self, request: Request) -> Response:
        """What creditd calls. Your app might send an e-mail from here."""
        if self._notify_secret is None:
            return Response(status_code=404)
        try:
            notification = verify_notification(await request.body(), request.headers, self._notify_secret)
        except InvalidNotification:
            return Response(status_code=401)
        if notification.data.user_id == DEMO_USER and notification.data.sequence:
            self._heard[notification.data.sequence] = notification
            self._heard = dict(sorted(self._heard.items(), reverse=True)[:8])
        return Response(status_code=204)

    async def notifications(self, _request: Request) -> Response:
        return JSONResponse(msgspec.to_builtins(list(self._heard.values())), headers={"Cache-Control": "no-store"})

    async def spend(self, form: dict[str, Any]) -> Response:
        """The backend sets the price. The job's id is the idempotency key, so a retry never pays twice."""
        description = f"Report: {form['title']}"
        await self._creditd.spend(user_id=DEMO_USER, amount=REPORT_COST, description=description, key=str(form["job"]))
        return JSONResponse({})

    async def ask(self, form: dict[str, Any]) -> Response:
        """Metered work: hold what it should cost at most, do it, and say what it did cost."""
        words = str(form["question"]).split()
        most = {"input_tokens": len(words), "output_tokens": MAX_OUTPUT_TOKENS}
        async with self._creditd.hold(
            user_id=DEMO_USER, meter=METER, units=most, description="Assistant", expires_in=60, key=str(form["job"])
        ) as work:
            reply = f"Backwards, that is: {' '.join(reversed(words))}"  # in place of a language model
            work.charge(units=most | {"output_tokens": len(reply.split())})
        return JSONResponse({"reply": reply})

    async def refund(self, form: dict[str, Any]) -> Response:
        """Refunds happen in Stripe, as from its Dashboard. creditd hears of them and takes the credits back."""
        try:
            if not isinstance(intent := await self._payment_intent(form["session"]), str):
                return JSONResponse({"detail": "Nothing was paid, so there is nothing to refund."}, 400)
            await self._stripe.refunds.create_async({"payment_intent": intent})
        except stripe.StripeError as error:
            return JSONResponse({"detail": error.user_message}, 400)
        return JSONResponse({})

    async def close(self) -> None:
        await self._creditd.aclose()
        await self._stripe_http.close_async()  # type: ignore[no-untyped-call]

    async def _payment_intent(self, payment: str) -> object:
        if not payment.startswith("in_"):
            return (await self._stripe.checkout.sessions.retrieve_async(payment)).payment_intent
        payments = await self._stripe.invoice_payments.list_async({"invoice": payment})  # a top-up's
        return next((each.payment.payment_intent for each in payments.data if each.status == "paid"), None)

    async def _act(self, request: Request) -> Response:
        if request.headers.get("content-type") != "application/json":  # which another site's form cannot send
            return JSONResponse({"detail": "Send JSON."}, 400)
        try:
            return await self._actions[request.path_params["action"]](await request.json())
        except CreditdError as error:
            return JSONResponse({"detail": error.detail}, error.status or 503)
        except (LookupError, TypeError, ValueError):
            return JSONResponse({"detail": "The shop does not understand this request."}, 400)


def _send_to(url: str | None) -> Response:
    return JSONResponse({"url": url})
