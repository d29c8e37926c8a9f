"""Usage reports. They read daily totals, which a trigger updates as entries are written, and never scan the ledger."""

from datetime import date
from typing import Literal

from asyncpg import Record
from msgspec import Struct

from shared.postgres.database import Reader

Grouping = Literal["day", "feature", "member"]

OTHER = "(other)"  # groups labels beyond an account's 200 features or 2,000 members a day, or beyond a report's rows
MAX_ROWS = 2000

_DAYS = """
SELECT day::text, amount, count FROM usage_totals
WHERE account = $1 AND kind = 'day' AND day BETWEEN $2 AND $3 AND (amount, count) <> (0, 0) ORDER BY day
"""

# One statement, so that the totals by label and the overall total come from the same snapshot.
_RANKED = f"""
WITH sums AS (
    SELECT kind, label, sum(amount) AS amount, sum(count) AS count FROM usage_totals
    WHERE {{whose}} AND kind IN ('day', $4) AND day BETWEEN $2 AND $3 GROUP BY kind, label
), ranked AS (
    SELECT *, row_number() OVER (ORDER BY label = '', amount DESC, label) AS place FROM sums WHERE kind = $4
), shown AS (
    SELECT CASE WHEN label = '' OR place > {{most}} THEN '{OTHER}' ELSE label END AS key, amount, count FROM ranked
    UNION ALL SELECT NULL, amount, count FROM sums WHERE kind = 'day'
    UNION ALL SELECT NULL, -amount, -count FROM ranked
)
SELECT key, sum(amount), sum(count) FROM shown GROUP BY key HAVING (sum(amount), sum(count)) <> (0, 0)
ORDER BY 2 DESC, 1
"""
_LABELS = _RANKED.format(whose="account = $1", most=MAX_ROWS)
_LABELS_OF_ALL = _RANKED.format(whose="kind <> 'member'", most="$1")

# For the audit: compares each total with its entries. A label with no row of its own is counted under the label ''.
AGAINST_THE_LEDGER = """
WITH used AS (
    SELECT entry.account, kind, label, sum(coalesce(entry.owed, 0) - entry.amount) AS amount,
        sum(CASE WHEN entry.undoes IS NULL THEN 1 WHEN entry.undoes_all THEN -1 ELSE 0 END) AS count,
        (coalesce(spend.created_at, entry.created_at) AT TIME ZONE 'UTC')::date AS day
    FROM entries AS entry LEFT JOIN entries AS spend ON (spend.account, spend.id) = (entry.account, entry.undoes),
        LATERAL (VALUES ('day', ''), ('feature', entry.feature), ('member', entry.member_id)) AS labels (kind, label)
    WHERE entry.type = 'consumption' AND label IS NOT NULL GROUP BY entry.account, kind, day, label
), placed AS (
    SELECT account, kind, day, coalesce(total.label, '') AS label, sum(used.amount) AS amount, sum(used.count) AS count
    FROM used LEFT JOIN usage_totals AS total USING (account, kind, day, label) GROUP BY 1, 2, 3, 4
)
SELECT account, coalesce(total.amount, 0), coalesce(placed.amount, 0)
FROM usage_totals AS total FULL JOIN placed USING (account, kind, day, label)
WHERE (total.amount, total.count) IS DISTINCT FROM (placed.amount, placed.count)
"""


class Usage(Struct, frozen=True):
    key: str | None  # None: spends with no such label
    amount: int
    count: int


async def usage_of(reader: Reader, account: str, first: date, last: date, by: Grouping) -> list[Usage]:
    """Usage by day in date order, or by label, largest first. Includes amounts owed, and excludes undone amounts."""
    query, more = (_DAYS, ()) if by == "day" else (_LABELS, (by,))
    return _usage(await reader.fetch(query, account, first, last, *more))


async def top_features(reader: Reader, first: date, last: date, most: int) -> list[Usage]:
    """The features that used the most credits, across all accounts."""
    return _usage(await reader.fetch(_LABELS_OF_ALL, most, first, last, "feature"))


def _usage(rows: list[Record]) -> list[Usage]:
    return [Usage(key, int(amount), int(count)) for key, amount, count in rows]
