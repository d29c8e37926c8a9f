"""`make bench`: real processes, durable stores, and contenders that take short turns."""

import argparse
import resource
import tempfile
import time
from functools import partial

import uvloop

from shared.core.logs import configure_logging
from tests.benchmarks import against, applying, reading, report, solo, spending
from tests.benchmarks.rig import open_rig
from tests.support.release import Release
from tests.support.stores import open_stores

_ALL = (
    spending.spends,
    applying.purchases,
    applying.invoices,
    applying.renewals,
    reading.reads,
    reading.scale,
    reading.usage,
    solo.alone,
)
GROUPS = {group.__name__: group for group in _ALL}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"default: all of {', '.join(GROUPS)}")
parser.add_argument("--rounds", type=int, default=9)
parser.add_argument("--write", action="store_true", help="put the figures and the chart into docs/")
parser.add_argument("--against", metavar="COMMIT", help="compare with its code instead; the groups are spends, events")
options = parser.parse_args()
if options.against:
    other = Release("other", options.against)
    GROUPS = {group.__name__: partial(group, release=other) for group in (against.spends, against.events)}
if set(options.groups) - set(GROUPS) or (options.write and (options.groups or options.against)) or options.rounds < 2:
    parser.error(f"the groups are {', '.join(GROUPS)}; --write needs them all; and there are 2 rounds or more")


async def measure(stores, folder):
    figures, started = {}, time.monotonic()
    for group in options.groups or GROUPS:
        async for name, found in GROUPS[group](partial(open_rig, stores, folder), options.rounds):
            shown = "  ".join(f"{key} {value:,.2f}" for key, value in found.items())
            print(f"{time.monotonic() - started:4.0f} s  {name:14} {shown}", flush=True)
            figures[name] = found
    return figures


configure_logging("warning", "text")
resource.setrlimit(resource.RLIMIT_NOFILE, (min(8192, hard := resource.getrlimit(resource.RLIMIT_NOFILE)[1]), hard))
with open_stores() as stores, tempfile.TemporaryDirectory(prefix="creditd-") as scratch:
    figures = uvloop.run(measure(stores, scratch))
if not options.against:
    print(f"\n{report.tables(figures, options.rounds)}")
if options.write:
    report.write(figures, options.rounds)
