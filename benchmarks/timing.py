"""How the speed benchmarks time things, and the rows that they report."""

import gc
import time
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import numpy as np


class Bench(NamedTuple):
    cores: list[int]
    """Those that the process had before it was pinned to one."""
    quick: bool = False
    clock: Callable[[], float] = time.perf_counter

    def size(self, full, quick):
        return quick if self.quick else full

    def medians(self, calls, repeats=7):
        """The median seconds of each warm call. They take turns, so that a slow spell hits them all."""
        seconds = {name: [] for name in calls}
        for _ in range(self.size(repeats, 3)):
            for name, call in calls.items():
                gc.collect()
                start = self.clock()
                call()
                seconds[name].append(self.clock() - start)
        return {name: median(values) for name, values in seconds.items()}


class Row(NamedTuple):
    work: str
    ours: str
    against: str = ""
    theirs: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None

    def markdown(self):
        return f"| {' | '.join(self[:-1])} | {'' if self.met is None else 'yes' if self.met else '**no**'} |"


HEADING = "| work | gmmf | against | its time | ratio | target | met |\n" + "| --- " * 7 + "|"


def figure(value):
    """Three significant digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,g}"


def micro(seconds):
    return f"{figure(1e6 * seconds)} µs"


def faster(work, ours, against, theirs, target=None, provided=True):
    """The row for two times in seconds. `provided` is whatever else the target asks."""
    row = Row(work, micro(ours), against, micro(theirs), f"{figure(theirs / ours)}× as fast")
    if target is None:
        return row
    return row._replace(target=f"{target}×", met=bool(provided and theirs >= target * ours))


def require(holds, complaint):
    if not holds:
        raise SystemExit(f"The answers differ, so the times mean nothing: {complaint}.")


def require_close(what, ours, theirs, tolerance):
    theirs = np.asarray(theirs)
    require(theirs.dtype == np.float64, f"{what} is {theirs.dtype}")
    require(theirs.shape == np.shape(ours), f"{what} has the shape {theirs.shape}, not {np.shape(ours)}")
    gap = np.abs(np.asarray(ours) - theirs).max()
    require(gap <= tolerance, f"{what} is off by {gap:.3g}, and {tolerance:g} is allowed")
