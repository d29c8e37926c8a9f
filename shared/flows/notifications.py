"""Scheduled jobs for notifications: warn of expiries, and prune the outbox."""

from collections.abc import Sequence
from datetime import timedelta
from uuid import UUID

from shared.core.clock import format_time
from shared.core.credits import format_credits
from shared.ledger.locks import sweep_around_stalls
from shared.notifications import store as outbox
from shared.notifications.notifier import Message, saving_messages
from shared.postgres.isolation import limited
from shared.runtime import Runtime

WARNING = timedelta(days=3)

_WARNINGS_AT_ONCE = 200
_PRUNES_AT_ONCE = 2000

# Must match the condition of the index `grants_to_warn_of`.
_UNWARNED = "is_open AND is_warned IS NULL AND kind IN ('purchase', 'bonus') AND expires_at > $1"


async def warn_of_expiries(runtime: Runtime) -> bool:
    async def warn(grants: Sequence[tuple[str, UUID]], alone: bool) -> None:
        async with limited(runtime.pool, alone=alone) as connection:
            books = await runtime.ledger.lock(connection, (account for account, _ in grants))
            rows = await connection.fetch(
                f"""UPDATE grants SET is_warned = true WHERE {_UNWARNED} AND id = ANY($2)
                    RETURNING account, id, remaining, expires_at, coalesce(
                        source, (SELECT reference_id FROM entries WHERE (account, id) = (grants.account, grants.id))
                    )""",
                books.now,
                [grant_id for _, grant_id in grants],
            )
            messages = []
            for account, grant_id, remaining, expires_at, source in rows:
                data = {"amount": format_credits(remaining), "expires_at": format_time(expires_at)}
                messages.append(
                    Message(books[account], "credits.expiring", data | {"grant_id": grant_id, "reference_id": source})
                )
            changed = await books.save(saving_messages(messages))
        runtime.announcer.announce(changed)

    now = runtime.clock.now()
    query = f"SELECT account, id FROM grants WHERE {_UNWARNED} AND expires_at <= $2 ORDER BY expires_at LIMIT $3"
    due = await runtime.pool.fetch(query, now, now + WARNING, _WARNINGS_AT_ONCE)
    done = await sweep_around_stalls(runtime.pool, warn, [(row[0], (row[0], row[1])) for row in due])
    return done and len(due) == _WARNINGS_AT_ONCE


async def prune_notifications(runtime: Runtime) -> bool:
    return await outbox.prune(runtime.pool, _PRUNES_AT_ONCE)
