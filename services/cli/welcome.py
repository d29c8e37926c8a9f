"""What `creditd dev` does once it is up: a sample purchase, and lines to paste."""

import json
import shlex
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

import click
import httpx2
import jwt

from services.receiver.webhook import WEBHOOK_PATH
from services.sandbox.shop import DEMO_USER
from shared.catalog.model import Catalog
from shared.gateway.event_types import EVENT_TYPES


@dataclass(frozen=True, slots=True)
class Welcome:
    url: str
    folder: Path
    catalog: Catalog
    jwt_secret: str
    service_key: str
    admin_key: str
    claims: dict[str, str] = field(default_factory=lambda: {"sub": DEMO_USER})

    async def buy_sample(self) -> None:
        """Just as a buyer would: a checkout, the pay page, and a wait for the webhook to be applied."""
        if (order := self._order()) is None:
            return
        async with self._client() as client:
            checkout = (await client.post(order[0], json=order[1])).json()
            if "url" not in checkout:
                click.echo(f"No sample purchase was made: {checkout['detail']}")
                return
            await client.post(checkout["url"])
            session_id = checkout.get("sessionId") or checkout["session_id"]
            payment = (await client.get(f"/api/payments/session/{session_id}?wait=30")).json()
        click.echo(f"Sample purchase of {payment['credits']} credits: {payment['status']}.")

    async def greet(self, *, uses_stripe: bool, has_webhook_secret: bool) -> None:
        async with self._client() as client:
            balance = (await client.get("/api/v1/credits/balance")).json()["credit_balance"]
        click.echo(f"\ncreditd is running. The user {DEMO_USER!r} has a balance of {balance} credits.\n")
        click.echo(f"  Demo shop      {self.url}/shop/")
        click.echo(f"  Console        {self.url}/console   (sign in with ADMIN_KEY)")
        if not uses_stripe:
            click.echo(f"  Sandbox        {self.url}/sandbox/  (refunds, disputes and the clock)")
        click.echo(f"  API reference  {self.url}/docs\n")
        click.echo(f"TOKEN={self._token()}\nSERVICE_KEY={self.service_key}\nADMIN_KEY={self.admin_key}\n")
        click.echo("\n".join(self._curl_lines()))
        audit = shlex.join([sys.argv[0], "--env-file", str(self.folder / "env"), "audit"])
        click.echo(f"\nOpen a checkout's url to pay. Other commands reach this instance like so:\n\n{audit}")
        if uses_stripe:
            click.echo("\nUsing Stripe in test mode. Forward its webhooks with:\n")
            click.echo(f"stripe listen --forward-to {self.url}{WEBHOOK_PATH} --events {','.join(EVENT_TYPES)}")
        if uses_stripe and not has_webhook_secret:
            click.echo("\nThen start again with the secret that it prints in STRIPE_WEBHOOK_SECRET.")
        click.echo(f"\nCtrl-C stops it. Its data stays in {self.folder}.")

    def _curl_lines(self) -> list[str]:
        user = 'curl -H "Authorization: Bearer $TOKEN"'
        service = 'curl -H "Authorization: Bearer $SERVICE_KEY" -H "Idempotency-Key: $(date +%s)"'
        lines = [f"{user} {self.url}/api/v1/credits/{route}" for route in ("balance", "history")]
        if order := self._order():
            lines.append(f"{user} -d '{json.dumps(order[1])}' {self.url}{order[0]}")
        spend = json.dumps({"user_id": DEMO_USER, "amount": "2.5"})
        return [*lines, f"{service} -d '{spend}' {self.url}/api/v1/credits/spend"]

    def _order(self) -> tuple[str, dict[str, str]] | None:
        if self.catalog.packs:
            return "/api/payments/checkout", {"packId": next(iter(self.catalog.packs))}
        if loose := self.catalog.credits:
            return "/api/v1/credits/checkout-session", {"credits": str(min(100, loose.max_per_checkout))}
        return None

    def _token(self) -> str:
        return jwt.encode(self.claims | {"exp": int(time.time()) + 7 * 86_400}, self.jwt_secret)

    def _client(self) -> httpx2.AsyncClient:
        headers = {"Authorization": f"Bearer {self._token()}"}
        return httpx2.AsyncClient(base_url=self.url, headers=headers, timeout=40, trust_env=False)
