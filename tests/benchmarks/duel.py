"""Two contenders take short turns, and each turn is compared with the other's next to it.

Whatever slows the machine for more than a moment slows both turns of a round, and leaves their ratio alone.
"""

import statistics
from dataclasses import dataclass

import psutil

TURN_S = 0.8
_WARM_UP = 500


@dataclass
class Verdict:
    ours: list
    theirs: list
    stolen: float  # the share of the cores' time that a virtual machine's host gave to others

    def figures(self, key="rate"):
        """Each side's median, the median ratio, and the ratios between which the middle half of the rounds lie."""
        ours, theirs = ([turn[key] for turn in side] for side in (self.ours, self.theirs))
        low, ratio, high = statistics.quantiles([a / b for a, b in zip(ours, theirs, strict=True)], method="inclusive")
        return {
            "ours": statistics.median(ours),
            "theirs": statistics.median(theirs),
            "ratio": ratio,
            "low": low,
            "high": high,
            "stolen": self.stolen,
        }

    def median(self, key):
        return statistics.median(turn[key] for turn in self.ours)


async def duel(ours, theirs, rounds, turn_s=TURN_S):
    """A contender is an async function from a count to figures, with a `rate`.

    Counts follow the rates, so a turn lasts about as long on a slow machine as on a fast one.
    """
    sides = [(ours, []), (theirs, [])]
    rates = {run: (await run(_WARM_UP))["rate"] for run, _ in sides}
    psutil.cpu_times_percent()  # the next call reports on the time from here
    for number in range(-1, rounds):  # the first only warms up
        for run, turns in sides if number % 2 else reversed(sides):
            figures = await run(max(50, round(rates[run] * turn_s)))
            rates[run] = figures["rate"]
            turns += [figures] * (number >= 0)
    return Verdict(*(turns for _, turns in sides), getattr(psutil.cpu_times_percent(), "steal", 0) / 100)
