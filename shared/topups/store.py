"""The tables `top_up_rules` and `top_ups`."""

from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta

import msgspec
from asyncpg import Record
from msgspec import Struct
from msgspec.structs import replace

from shared.gateway.facts import ConsentRecord, IssuedTopUp
from shared.ledger.account_ledger import AccountLedger
from shared.ledger.unit_of_work import UnitOfWork
from shared.payments.model import PaymentItem
from shared.postgres.database import Reader, Write, write
from shared.postgres.pool import Connection, Pool
from shared.recovery.tasks import NewTask, recording_tasks
from shared.topups.model import Consent, Rule
from shared.topups.next_action import month_of
from shared.topups.state import TopUp, TopUpState

LEASE = timedelta(minutes=1)  # longer than a job can run
STALLED_AFTER = 5  # outages in a row: about a quarter of an hour

_RULE_COLUMNS = ", ".join(Rule.__struct_fields__)
_COLUMNS = ", ".join(TopUp.__struct_fields__)

_decode_consent = msgspec.json.Decoder(Consent).decode
_decode_item = msgspec.json.Decoder(PaymentItem).decode

_QUEUE = """
INSERT INTO top_ups (account, due_at, short_of, short_at)
SELECT account, now, CASE WHEN is_short THEN short_of END, CASE WHEN is_short THEN now END
FROM json_to_recordset($1) AS low (account text, balance bigint, short_of bigint, lacks bigint, now timestamptz),
LATERAL (
    SELECT below, when_short AND lacks <= credits::numeric * 1000000 AS is_short FROM top_up_rules
    WHERE account = low.account AND status = 'active' LIMIT 1
) AS rule WHERE balance < below OR is_short
ON CONFLICT (account) WHERE due_at IS NOT NULL DO UPDATE SET short_of = excluded.short_of, short_at = excluded.short_at
WHERE excluded.short_of IS NOT NULL
"""

_SUPERSEDE = """
DELETE FROM top_ups WHERE account = $1 AND due_at IS NOT NULL AND invoice IS NULL AND ($2 OR id::text = ANY($3))
"""

# The last column: charges are halted after a loss of writes, and while the user who consented is leaving or closing.
_OTHERS = """
SELECT id, (SELECT count(*) FROM top_ups WHERE account = named.id AND counted_at >= $2 AND due_at IS NULL),
    (SELECT max(counted_at) FROM top_ups WHERE account = named.id AND due_at IS NULL),
    (SELECT is_halted IS TRUE FROM installation) OR EXISTS (
        SELECT FROM top_up_rules AS rule, stripe_tasks AS task WHERE rule.account = named.id
            AND ((task.account, kind, subject) = (named.id, 'member', consent ->> 'user_id')
                OR (task.account, kind) = ('user:' || (consent ->> 'user_id'), 'closing'))
    )
FROM unnest($1::text[]) AS named (id)
"""


def _inserting(table: str, columns: str) -> str:
    return f"INSERT INTO {table} ({columns}) SELECT {columns} FROM json_populate_recordset(NULL::{table}, $1)"


def _saving(table: str, key: str, columns: str) -> str:
    changes = ", ".join(f"{name} = excluded.{name}" for name in columns.split(", ")[1:])
    return f"{_inserting(table, columns)} ON CONFLICT ({key}) DO UPDATE SET {changes}"


def _rule(row: Record) -> Rule:
    rule = Rule(*row)
    rule.consent = row["consent"] and _decode_consent(row["consent"])
    # When 0.2.0 saves a rule, it drops this term from the consent and leaves the column as it was.
    rule.when_short = bool(rule.when_short) and (rule.consent is None or rule.consent.terms.when_short)
    return rule


def _top_up(row: Record) -> TopUp:
    top_up = TopUp(*row)
    top_up.consent = row["consent"] and _decode_consent(row["consent"])
    top_up.item = row["item"] and _decode_item(row["item"])
    return top_up


def queuing_top_ups(books: Collection[AccountLedger]) -> Write:
    """A save hook: queue a top-up for each account that a spend or an expiry has left below its rule's threshold."""
    return Write(_QUEUE, [_demand(book) for book in books if book.is_wanting or _has_fallen(book)])


def _demand(book: AccountLedger) -> dict[str, object]:
    account = book.with_allowance()
    demand: dict[str, object] = {"account": account.id, "balance": account.balance, "now": book.now}
    if book.short_of:
        demand |= {"short_of": book.short_of, "lacks": book.short_of - account.available + account.deficit}
    return demand


def dropping_top_ups(books: Collection[AccountLedger]) -> Write:
    """A save hook: drop unstarted top-ups after a reversal, which must not cause a charge. A spend requeues them."""
    return Write(
        """DELETE FROM top_ups WHERE account = ANY(ARRAY(SELECT json_array_elements_text($1)))
               AND due_at IS NOT NULL AND counted_at IS NULL""",
        [book.account.id for book in books if any(taken > 0 for taken in book.reversed.values())],
    )


def _has_fallen(book: AccountLedger) -> bool:
    """Whether a spend or expiry lowered the balance. A reversal or an undo must never lead to a charge."""
    is_spent = any(entry.cost > 0 for entry in book.entries if entry.type == "consumption")
    expired = -sum(entry.amount for entry in book.entries if entry.type == "expiration")
    return (is_spent or expired > book.came_expired) and not book.reversed


async def load_states(connection: Connection, books: UnitOfWork, accounts: Collection[str]) -> dict[str, TopUpState]:
    if not (ids := list(accounts)):
        return {}
    rows = await connection.fetch(f"SELECT {_RULE_COLUMNS} FROM top_up_rules WHERE account = ANY($1)", ids)
    rules = {row["account"]: _rule(row) for row in rows}
    rows = await connection.fetch(
        f"SELECT {_COLUMNS} FROM top_ups WHERE account = ANY($1) AND due_at IS NOT NULL FOR UPDATE", ids
    )
    top_ups = {row["account"]: _top_up(row) for row in rows}
    return {
        account: TopUpState(books[account], rules.get(account), top_ups.get(account), others, last_at, [], halted)
        for account, others, last_at, halted in await connection.fetch(_OTHERS, ids, month_of(books.now))
    }


async def save_states(connection: Connection, states: Collection[TopUpState]) -> None:
    """Call this before `UnitOfWork.save`, which queues top-ups by these rules. One that ends unstarted is deleted."""
    top_ups = [state.top_up for state in states if state.top_up]
    await write(
        connection,
        *([recording_tasks(_tasks_for(states), next(iter(states)).now)] if states else ()),
        Write(_saving("top_up_rules", "account", _RULE_COLUMNS), [state.rule for state in states if state.rule]),
        Write(
            "DELETE FROM top_up_rules WHERE account = ANY(ARRAY(SELECT json_array_elements_text($1)))",
            [state.book.account.id for state in states if not state.rule],
        ),
        Write(_saving("top_ups", "id", _COLUMNS), [each for each in top_ups if each.due_at or each.counted_at]),
        Write(
            "DELETE FROM top_ups WHERE id = ANY(ARRAY(SELECT json_array_elements_text($1)::uuid))",
            [each.id for each in top_ups if not (each.due_at or each.counted_at)],
        ),
    )


class ConsentTask(Struct, frozen=True):
    """The data of a task that tells Stripe of a change of consent."""

    customer: str
    record: ConsentRecord
    is_open: bool  # its Checkout Session can still be completed
    user_id: str | None  # who gave it


def _tasks_for(states: Collection[TopUpState]) -> Iterator[NewTask]:
    for state in states:
        if (consent := state.opening_consent) and (record := state.consent_change):
            data = ConsentTask(consent.customer, record, consent.is_open(state.now), consent.user_id)
            yield NewTask(state.book.account.id, "consent", consent.session, data)


async def unrecorded(reader: Reader, issued: Sequence[IssuedTopUp]) -> list[IssuedTopUp]:
    """An invoice's id is committed before it is issued, so only a loss of writes leaves any."""
    query = "SELECT invoice FROM top_ups WHERE invoice = ANY($1)"
    known = {row[0] for row in await reader.fetch(query, [each.invoice for each in issued])} if issued else set()
    return [each for each in issued if each.invoice not in known]


async def record_again(connection: Connection, top_ups: Sequence[TopUp], former_ids: Sequence[str]) -> None:
    """Store lost top-ups, under their account's lock. An unfinished one replaces any that has no invoice.

    A backup may have one of them under its former id, from before it had an invoice. That row goes too: its
    idempotency keys have been used, so Stripe would hand it the old invoice.
    """
    for top_up in top_ups:
        await connection.execute(_SUPERSEDE, top_up.account, top_up.due_at is not None, former_ids)
        for row in (top_up, replace(top_up, due_at=None)):  # the second is stored if the account has another unfinished
            await connection.execute(f"{_inserting('top_ups', _COLUMNS)} ON CONFLICT DO NOTHING", [row])


async def find_top_up(reader: Reader, account: str) -> TopUp | None:
    """The account's unfinished one."""
    row = await reader.fetchrow(f"SELECT {_COLUMNS} FROM top_ups WHERE account = $1 AND due_at IS NOT NULL", account)
    return None if row is None else _top_up(row)


async def accounts_with_consent(reader: Reader, after: str, limit: int) -> list[str]:
    query = "SELECT account FROM top_up_rules WHERE account > $1 AND consent IS NOT NULL ORDER BY account LIMIT $2"
    return [row[0] for row in await reader.fetch(query, after, limit)]


async def read_refusals(reader: Reader) -> tuple[int, str | None]:
    """How many top-ups Stripe refuses for a reason of the seller's, and one of those reasons."""
    [(count, reason)] = await reader.fetch("SELECT count(refusal), max(refusal) FROM top_ups WHERE due_at IS NOT NULL")
    return count, reason


async def claim_due(pool: Pool, now: datetime, limit: int) -> list[TopUp]:
    """Lease due top-ups. The lease only avoids duplicate work: two workers on one top-up would do no harm."""
    rows = await pool.fetch(
        f"""UPDATE top_ups SET due_at = $2 WHERE id = ANY(ARRAY(
                SELECT id FROM top_ups WHERE due_at <= $1 ORDER BY due_at LIMIT $3 FOR UPDATE SKIP LOCKED
            )) RETURNING {_COLUMNS}""",
        now,
        now + LEASE,
        limit,
    )
    return [_top_up(row) for row in rows]


async def find_rule(reader: Reader, account: str) -> Rule | None:
    row = await reader.fetchrow(f"SELECT {_RULE_COLUMNS} FROM top_up_rules WHERE account = $1", account)
    return None if row is None else _rule(row)


async def count_this_month(reader: Reader, account: str, now: datetime) -> int:
    query = "SELECT count(*) FROM top_ups WHERE account = $1 AND counted_at >= $2"
    count: int = await reader.fetchval(query, account, month_of(now))
    return count


async def count_stalled(reader: Reader) -> int:
    count: int = await reader.fetchval(
        "SELECT count(*) FROM top_ups WHERE due_at IS NOT NULL AND outages >= $1", STALLED_AFTER
    )
    return count


async def consented_to_by(reader: Reader, user_id: str) -> list[str]:
    """The accounts whose rule this user consented to."""
    return [
        row[0]
        for row in await reader.fetch("SELECT account FROM top_up_rules WHERE consent ->> 'user_id' = $1", user_id)
    ]


async def is_recorded(reader: Reader, invoice: str) -> bool:
    return bool(await reader.fetchval("SELECT true FROM top_ups WHERE invoice = $1", invoice))
