"""Settling a subscription by its recent invoices alone, so that a renewal costs the same in its tenth year.

A plain invoice has only whole periods and no refund, so its value does not depend on other invoices. Also, a month's
expiry is fixed once a later month is granted. So if all recent invoices are plain, revaluing the older ones would
change nothing. Otherwise all invoices are valued, as `creditd audit` always does.
"""

from collections.abc import Mapping, Sequence

from shared.postgres.database import Reader
from shared.subscriptions.invoices import Invoice
from shared.subscriptions.store import IS_STALE, SELECT, invoice_from

UNCHANGED = 2**62  # in place of a time: no period has changed

# Invoices from the period before the last paid one, or before the earliest changed one if that is earlier.
_RECENT = f"""
SELECT recent.* FROM unnest($1::text[], $2::bigint[]) AS named (subscription, since), LATERAL (
    SELECT cut, jsonb_build_object('cut', cut) AS variables FROM (
        SELECT least(since, coalesce((lines -> 0 ->> 'start')::bigint, 0)) AS cut
        FROM (SELECT lines FROM invoices WHERE subscription = named.subscription ORDER BY paid_at DESC LIMIT 1) AS one
    ) AS found OFFSET 0  -- so that this is worked out once, and not for each invoice
) AS last, LATERAL (
    {SELECT} WHERE subscription = named.subscription AND (
        paid_at >= to_timestamp(cut) OR release_at IS NOT NULL OR unpriced IS NOT NULL OR {IS_STALE}
        OR jsonb_path_exists(lines, '$[*] ? (@.end >= $cut)', variables)
        OR (SELECT true FROM grants WHERE source = invoices.id AND good_until >= cut LIMIT 1)  -- they came late
    ) OFFSET 0
) AS recent
"""


async def load_recent(reader: Reader, since: Mapping[str, int]) -> list[Invoice]:
    """`since` has, for each subscription, the start of its earliest changed period."""
    return (
        [invoice_from(row) for row in await reader.fetch(_RECENT, list(since), list(since.values()))] if since else []
    )


def suffice(recent: Sequence[Invoice], new: Sequence[Invoice]) -> bool:
    """Whether one subscription's invoices can be settled without its older ones, given that none has a reversal."""
    is_settled = all(each.posted and not any(share.reversed for share in each.posted.values()) for each in recent)
    return is_settled and all(map(_is_plain, (*recent, *new)))


def _is_plain(invoice: Invoice) -> bool:
    whole_periods = all(line.is_charge and line.rate and line.quantity and not line.proration for line in invoice.lines)
    is_usual = invoice.names_owner and not (invoice.is_stale or invoice.unpriced or invoice.moved)
    is_repriced = invoice.worth and invoice.worth.extra
    return bool(invoice.lines and whole_periods and is_usual and not is_repriced)
