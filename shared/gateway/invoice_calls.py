"""Calls about invoices that top-ups and subscriptions share."""

from collections.abc import AsyncIterator
from typing import TYPE_CHECKING, Any, TypeVar

from shared.gateway import shapes
from shared.gateway.calls import body_of, pages

if TYPE_CHECKING:
    from stripe._v1_services import V1Services

Listed = TypeVar("Listed", shapes.Invoice, shapes.Expanded)


def list_invoices(api: "V1Services", wanted: dict[str, Any], shape: type[shapes.Page[Listed]]) -> AsyncIterator[Listed]:
    return pages("invoices.list", lambda page: api.invoices.list_async(page | wanted), shape)


async def void_invoice(api: "V1Services", invoice_id: str) -> None:
    await body_of("invoices.void", api.invoices.void_invoice_async(invoice_id))
