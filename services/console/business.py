"""The overview's money and usage. Those read whole tables, so a large installation works them out only now and then."""

import time
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from shared.admin.overview import Chart
from shared.reports.report import MoneyReport, ReportDay, money_report
from shared.reports.snapshot import TooLong, open_snapshot
from shared.runtime import Runtime
from shared.usage.store import Usage, top_features

_MONEY_S, _USAGE_S = 4, 2
_QUICK_S = 0.25
_REST_TIMES = 100  # slow figures are reused for this many times as long as they took
_FEATURES = 8


class Figures(NamedTuple):
    at: datetime
    report: MoneyReport
    features: list[Usage]

    @property
    def last_valued(self) -> ReportDay | None:
        """Today, unless its liability took too long."""
        return next((day for day in reversed(self.report.days) if day.liability is not None), None)

    @property
    def charts(self) -> list[Chart]:
        days = self.report.days
        return [
            Chart("Sold", [(day.date, day.sold) for day in days]),
            Chart("Refunded", [(day.date, day.refunded) for day in days]),
            Chart("Earned", [(day.date, day.earned or 0) for day in days]),
            Chart("Owed", [(day.date, day.liability or 0) for day in days]),
        ]


class Business:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._figures: Figures | None = None
        self._good_until = float("-inf")

    async def read(self) -> Figures | None:
        """Of the last 30 days. None if they take too long for a page."""
        if (started := time.monotonic()) >= self._good_until:
            self._figures = None
            with suppress(TooLong):
                self._figures = await self._work_out()
            if (took_s := time.monotonic() - started) > _QUICK_S:
                self._good_until = started + took_s * _REST_TIMES
        return self._figures

    async def _work_out(self) -> Figures:
        pool, currency, now = self._runtime.pool, self._runtime.catalog.currency, self._runtime.clock.now()
        report = await money_report(pool, currency, now, None, None, within_s=_MONEY_S)
        async with open_snapshot(pool, _USAGE_S) as snapshot:
            return Figures(now, report, await top_features(snapshot.connection, report.from_, report.to, _FEATURES))
