"""The list of accounts, and the search."""

from starlette.responses import Response

from services.console.inputs import read_choice, read_page
from services.console.visit import Visit, redirect
from shared.admin.lookup import ORDERS, being_closed, has_reference, page_of_accounts, search_accounts

_MOST_FOUND = 1000


async def accounts(visit: Visit) -> Response:
    pool, text, page = visit.runtime.pool, visit.query("q").strip(), read_page(visit.query("page"))
    found = await search_accounts(pool, text, _MOST_FOUND) if text else None
    if found and len(found) == 1:
        is_reference = not found[0].partition(":")[2].startswith(text) and await has_reference(pool, found[0], text)
        return redirect("/account", id=found[0], reference=text if is_reference else None)
    order = read_choice(visit.query("sort"), tuple(ORDERS)) or "account"
    listed = await page_of_accounts(pool, found, order, limit=page.limit, offset=page.offset)
    return visit.page(
        "accounts",
        q=text,
        accounts=listed,
        closing=await being_closed(pool, [each.id for each in listed]),
        page=page,
        order=order,
        orders=ORDERS,
        cut_at=_MOST_FOUND if found and len(found) == _MOST_FOUND else None,
    )
