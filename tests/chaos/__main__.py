"""`make chaos`: real processes under faults, compared afterwards with an independent model."""

import argparse
import sys
import tempfile

import uvloop

from tests.chaos.run import Chaos
from tests.support.stores import open_stores

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--events", type=int, default=20_000, help="of types that creditd uses; others come on top")
parser.add_argument("--rounds", type=int, default=3, help="how often each process and store is killed")
parser.add_argument("--outage", type=int, default=60, metavar="S", help="the longest time that Postgres is down")
parser.add_argument("--logs", help="keep the processes' logs in this folder")
options = parser.parse_args()

with open_stores() as stores, tempfile.TemporaryDirectory(prefix="creditd-") as scratch:
    chaos = Chaos(stores, options.logs or scratch, options.seed, options.events, options.rounds, options.outage)
    sys.exit(0 if uvloop.run(chaos.run()) else 1)
