"""`creditd sandbox`: an empty stand-in for Stripe, to rehearse going live against."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import click

from services.process.lifecycle import in_background, serving
from services.sandbox import Courier, Sandbox, create_app
from shared.core.clock import Clock

SECRET_KEY = "sk_test_sandbox"


@asynccontextmanager
async def empty_sandbox(public: socket.socket) -> AsyncIterator[None]:
    """Serves on `public` and delivers to the endpoints that get registered. Nothing outlives the block."""
    host, port = public.getsockname()[:2]
    base_url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    sandbox = Sandbox(base_url, SECRET_KEY, Clock(), prices=[])
    courier = Courier(sandbox)
    async with serving(create_app(sandbox, courier), public), in_background(courier.run()):
        click.echo(f"STRIPE_SECRET_KEY={SECRET_KEY}")
        click.echo(f"CREDITD_STRIPE_API_BASE={base_url}")
        click.echo(f"# The sandbox's page: {base_url}/")
        yield
