"""Functions of the ledger and its storage that creditd no longer calls."""

from collections.abc import Collection, Mapping, Sequence
from uuid import UUID

from shared.core.errors import NotFound
from shared.ledger.model import Entry, Hold
from shared.ledger.reads import find_entries, find_holds
from shared.ledger.runner import CommandRunner
from shared.postgres.database import Reader, Write, write_unless
from shared.postgres.pool import Connection, Pool
from shared.subscriptions.invoices import Invoice
from shared.subscriptions.lines import Exact
from shared.subscriptions.months import Valuation, value_together
from shared.subscriptions.store import find_invoices


async def find_entry(reader: Reader, account: str, entry_id: UUID | None) -> Entry:
    return (await find_entries(reader, [(account, entry_id)]))[0]


async def find_hold(pool: Pool, hold_id: UUID) -> Hold:
    [found] = await find_holds(pool, [hold_id])
    if isinstance(found, NotFound):
        raise found
    return found


async def locate_invoices(reader: Reader, ids: Collection[str]) -> dict[str, tuple[str, str]]:
    """The account and subscription of each known invoice."""
    return {key: (first.account, first.subscription) for key, (first, *_) in (await find_invoices(reader, ids)).items()}


def value_months(invoices: Sequence[Invoice], reversed_cents: Mapping[str, Exact]) -> Valuation:
    """The months of one subscription that stands alone."""
    return value_together({"": invoices}, reversed_cents)[""]


async def holder_of(self: CommandRunner, hold_id: UUID) -> str:
    return (await self.hold(hold_id)).account


async def write_if(connection: Connection, condition: Write, *writes: Write) -> bool:
    conflicts = Write(f"SELECT 'refused'::text WHERE ({condition.statement}) IS NOT TRUE", condition.rows)
    return not await write_unless(connection, conflicts, *writes)
