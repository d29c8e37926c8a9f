"""`make chaos`: real processes under faults, compared afterwards with an independent model."""

import argparse
import gc
import signal
import sys
import tempfile

import uvloop

from shared.core.logs import configure_logging
from tests.chaos.run import ACTS, rounds_for, run_chaos

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--events", type=int, default=20_000, help="of types that creditd uses; others come on top")
parser.add_argument("--faults", type=int, default=50, help="at least so many, half of them in pairs that overlap")
parser.add_argument("--rounds", type=int, help="in place of --faults: how often to go through those that are short")
parser.add_argument("--outage", type=int, default=60, metavar="S", help="the longest time that Postgres is down")
parser.add_argument("--stall", type=int, default=30, metavar="S", help="how long a freeze or a lock lasts")
parser.add_argument("--only", choices=ACTS, help="one act: the faults, or the losses of writes that follow them")
parser.add_argument("--logs", help="keep the processes' logs in this folder")
options = parser.parse_args()
configure_logging("warning", "text")
signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it ends the processes that it started
gc.set_threshold(50_000, 20, 1000)  # a full collection of a long history would stall the sandbox for seconds

with tempfile.TemporaryDirectory(prefix="creditd-") as scratch:
    rounds = options.rounds or rounds_for(options.faults)
    sizes = {"events": options.events, "rounds": rounds, "outage_s": options.outage, "stall_s": options.stall}
    acts = [options.only] if options.only else ACTS
    sys.exit(0 if uvloop.run(run_chaos(options.logs or scratch, seed=options.seed, acts=acts, **sizes)) else 1)
