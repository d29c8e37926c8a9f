"""`creditd recover`: the one step after Postgres has lost writes. Each part does only what is missing."""

import asyncio
from collections.abc import Awaitable, Iterable
from datetime import datetime, timedelta

from msgspec import Struct, field
from msgspec.structs import replace

from shared.admin.audit import audit
from shared.admin.sessions import end_sessions_from_before
from shared.core.errors import Problem
from shared.events import catchup, pipeline
from shared.flows.grace import GRACE, due_for_grace, prolong_grants
from shared.flows.revocations import repair_for, rule_change
from shared.flows.topups.checking import compare_with_stripe, follow_stripe
from shared.gateway.pace import paced
from shared.postgres.isolation import Stalled
from shared.recovery.journal import AccountClosed, Revocation
from shared.recovery.marks import compare_marks, save_marks
from shared.runtime import Runtime
from shared.topups.store import accounts_with_consent, find_rule, unrecorded

_RULES_AT_ONCE = 5
_IN_FLIGHT = timedelta(minutes=1)  # a request that was sent this long before the loss may have committed after it


class Recovery(Struct):
    """What was done, or in a dry run what would be."""

    lost_since: datetime
    resend_from: datetime
    is_noticed: bool  # False: there is no sign of a loss, and nobody has named its time
    repairs: list[str] = field(default_factory=list)
    events: int = 0  # that Stripe had and Postgres did not
    top_ups: int = 0  # the same
    grants: int = 0  # that got more time,
    grants_until: datetime | None = None  # and until when
    differences: int = 0  # that the audit found
    unfinished: list[str] = field(default_factory=list)

    @property
    def is_clean(self) -> bool:
        return not (self.differences or self.unfinished)


async def recover(runtime: Runtime, since: datetime | None = None, *, dry_run: bool = False) -> Recovery:
    """Top-ups stay halted if this raises, as it does when Stripe's events cannot be read, or if a revocation fails."""
    now = runtime.clock.now()
    stored, seen = await compare_marks(runtime.pool, runtime.redis, runtime.installation, now)
    loss = seen.to_recover(now)
    if not dry_run:
        await save_marks(runtime.pool, stored, loss)
        await runtime.keep_mark()
    lost_since, is_noticed = since or loss.lost_since or now, bool(since) or loss.noticed_at == seen.noticed_at
    report = Recovery(lost_since, lost_since - _IN_FLIGHT, is_noticed)
    run = _Run(runtime, report, dry_run)

    revoked = await runtime.journal.since(report.resend_from)
    with paced(runtime.redis, runtime.settings.stripe_calls_per_s):
        await run.revoke_again(each for each in revoked if not isinstance(each, AccountClosed))
        await run.catch_up()
        # Only now, so that a closing finds what its account had bought.
        await run.revoke_again(each for each in revoked if isinstance(each, AccountClosed))
        await run.check_rules()
        await run.void_strays()
    recovered_at = loss.recovered_at or runtime.clock.now()
    await run.give_grace(recovered_at)
    if not dry_run:
        await end_sessions_from_before(runtime.pool, lost_since)
        if run.has_revoked_all:
            await save_marks(runtime.pool, loss, replace(loss, is_halted=False, recovered_at=recovered_at))
        await runtime.keep_mark()
        if runtime.marks and runtime.marks.is_halted:
            report.unfinished.append("Top-ups are still halted. Run this command again.")
    report.differences = len((await audit(runtime.pool)).differences)
    return report


class _Run(Struct):
    runtime: Runtime
    report: Recovery
    dry_run: bool
    has_revoked_all: bool = True
    claimed: set[str] = field(default_factory=set)  # forgotten invoices that belong to a rule

    async def revoke_again(self, revoked: Iterable[Revocation]) -> None:
        for revocation in revoked:
            if repair := await repair_for(self.runtime, revocation):
                self._note(repair.what)
                if not self.dry_run:
                    self.has_revoked_all &= await self._try(repair.what, repair.make())

    async def catch_up(self) -> None:
        reading = await catchup.begin_pass(self.runtime)
        since = min(reading.since, int((self.report.lost_since - catchup.OVERLAP).timestamp()))
        reading = replace(reading, since=since)
        if reading.gap_warning:
            self.report.unfinished.append(reading.gap_warning)
        if self.dry_run:
            self.report.events = await catchup.count_unknown(self.runtime, reading)
            return
        while not reading.done:
            reading = await catchup.read_page(self.runtime, reading)
        while await pipeline.retry_due(self.runtime):
            pass
        self.report.events = reading.new

    async def check_rules(self) -> None:
        after = ""
        while accounts := await accounts_with_consent(self.runtime.pool, after, _RULES_AT_ONCE):
            checks = (self._try(f"check the top-up rule of {each}", self._check_rule(each)) for each in accounts)
            await asyncio.gather(*checks)
            after = accounts[-1]

    async def _check_rule(self, account: str) -> None:
        if (rule := await find_rule(self.runtime.pool, account)) and rule.consent:
            found = await compare_with_stripe(self.runtime, rule)
            self.report.top_ups += len(found.forgotten)
            self.claimed.update(each.invoice for each in found.forgotten)
            if found.record:
                is_lowered = bool(found.record.terms) and found.record.session == rule.consent.session
                self._note(rule_change(account, is_lowered=is_lowered))
            if not self.dry_run:
                await follow_stripe(self.runtime, rule, found)

    async def void_strays(self) -> None:
        """Void the open top-ups that no rule has claimed: those of rules that the restore forgot."""
        gateway, since = self.runtime.gateway, int((self.report.lost_since - catchup.OVERLAP).timestamp())
        for stray in await unrecorded(self.runtime.pool, await gateway.top_up_invoices.left_open(since)):
            if stray.invoice not in self.claimed:
                self._note(what := f"void the top-up {stray.invoice}")
                if not self.dry_run:
                    await self._try(what, gateway.void_invoice(stray.invoice))

    async def give_grace(self, recovered_at: datetime) -> None:
        self.report.grants_until = until = recovered_at + GRACE
        async for grants in due_for_grace(self.runtime.pool, self.report.lost_since, recovered_at):
            self.report.grants += len(grants)
            if not (self.dry_run or await prolong_grants(self.runtime, grants, until)):
                self.report.unfinished.append("Some grants got no more time, as their accounts are locked.")

    def _note(self, repair: str) -> None:
        if repair not in self.report.repairs:  # a dry run finds a rule's change both in the journal and at Stripe
            self.report.repairs.append(repair)

    async def _try(self, what: str, work: Awaitable[object]) -> bool:
        """One account's trouble stops no other's repair."""
        try:
            await work
        except (Problem, Stalled) as error:
            self.report.unfinished.append(f"Could not {what}: {error}")
            return False
        return True
