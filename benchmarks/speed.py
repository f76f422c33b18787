"""Time gmmf beside its peers, and print a Markdown table: python -m benchmarks.speed [ROWS] [--quick]

Everything is float64, warm and on one core, unless its row says otherwise. A missed target is reported in
the table. Answers that disagree end the run with an error. `make bench` installs the peers.
"""

import argparse
import os
import platform
import time
import warnings
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

ROWS = {
    "k": "peers.kalman.own",
    "k-shared": "peers.kalman.shared",
    "k-damped": "peers.uneven.damped",
    "k-smoothed": "peers.uneven.smoothed",
    "seasonal": "peers.series.seasonal",
    "call": "peers.series.one_call",
    "m-2": "peers.jax_imm.compare",
    "m": "peers.imm.compare",
    "r": "peers.runnalls.compare",
    "example-4": "peers.growth.compare",
    "smoothing": "scaling.smoothing",
    "questions": "answers.questions",
    "report": "answers.report",
    "start-up": "processes.start_up",
    "parts": "processes.parts",
}
ON_REQUEST = {
    "length": "scaling.length",
    "tracks": "scaling.track_count",
    "states": "scaling.states",
    "cap": "scaling.cap",
}
PACKAGES = ("numpy", "numba", "jax", "dynamax", "simdkalman", "statsmodels", "filterpy", "pyest", "particles")


def machine():
    facts = Path("/proc/cpuinfo").read_text().splitlines()
    processor = next((line.split(": ")[1] for line in facts if line.startswith("model name")), None)
    software = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return f"{processor or platform.machine()}; Python {platform.python_version()}, {software}."


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    known = ROWS | ON_REQUEST
    parser.add_argument("rows", nargs="*", help=f"by default {', '.join(ROWS)}; or {', '.join(ON_REQUEST)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, for a rough look")
    parser.add_argument(
        "--cpu-time", action="store_true", help="for a busy machine; whole processes ignore it"
    )
    options = parser.parse_args()
    if unknown := set(options.rows) - set(known):
        parser.error(f"no row is named {', '.join(sorted(unknown))}; choose from {', '.join(known)}")

    os.environ.setdefault("GMMF_KERNELS", "tuned")  # As a long job gets, so that no run compiles while timed.
    # Libraries size their thread pools on import, so this comes first.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores[-1:])
    from benchmarks.timing import HEADING, Bench

    warnings.filterwarnings("ignore", r"[\d,]+ of [\d,]+ trajectories may be wrong")  # Low caps are meant.
    bench = Bench(cores, options.quick, time.process_time if options.cpu_time else time.perf_counter)
    print(f"{machine()}\n\n{HEADING}", flush=True)
    for name in options.rows or ROWS:
        module, _, function = known[name].rpartition(".")
        for row in getattr(import_module(f"benchmarks.{module}"), function)(bench):
            print(row.markdown(), flush=True)


if __name__ == "__main__":
    main()
