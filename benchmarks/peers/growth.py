"""The paper's example 4, against particle filters with as many particles as match our accuracy."""

from functools import partial
from statistics import median

import numpy as np

import gmmf
from benchmarks.peers import bootstrap, smc
from benchmarks.timing import faster, require
from benchmarks.workloads import example, rms
from tests.oracles import grid

MOST_PARTICLES = 64_000


def matching_count(distance, wanted):
    """The particles at which `distance(count)` is `wanted`.

    Now and then a particle filter loses a mode, so one run's distance is noisy. A power law through the
    doublings on either side of `wanted` is steadier than the first count that happens to reach it.
    """
    found, count = {}, 125
    while len(found) < 4 or max(list(found.values())[-2:]) > wanted:
        require(count <= MOST_PARTICLES, f"a particle filter stays over {wanted:.3f} from the grid filter")
        found[count] = distance(count)
        count *= 2
    slope, intercept = np.polyfit(*np.log(list(found.items())[-4:]).T, 1)
    return int(round(np.exp((np.log(wanted) - intercept) / slope), -1))


def compare(bench):
    model = example("paper-4").updated({"output.store": "moments"})
    tracks = gmmf.simulate(model, trajectories=bench.size(100, 30), steps=100)
    y, random = tracks.y.values, np.random.default_rng(0)
    x, probabilities = grid.example_4(y)
    exact = probabilities @ x
    calls = {"ours": partial(gmmf.filter, tracks, model, workers=1)}
    wanted = rms(calls["ours"]().filtered_mean.values[..., 0] - exact)
    require(wanted < 1, f"our mean is {wanted:.2f} from the grid filter's")

    def match(means, runs):
        # The median run forgives a particle filter its rare disasters, which would ask for more particles.
        return matching_count(lambda n: median(rms(means(y, n, random) - exact) for _ in range(runs)), wanted)

    # The package's two interfaces run one algorithm, so they share a count.
    package, plain = match(smc.means_by_hand, bench.size(3, 1)), match(bootstrap.means, bench.size(5, 1))
    peers = {
        "`particles`, state-space model": (smc.means, package, 10),
        "`particles`, Feynman-Kac model in numpy": (smc.means_by_hand, package, 10),
        "bootstrap filter in numba": (bootstrap.means, plain, 1),
    }
    gaps = {name: [] for name in peers}

    def run(name):
        means, count, _ = peers[name]
        gaps[name].append(rms(means(y, count, random) - exact))

    seconds = bench.medians(calls | {name: partial(run, name) for name in peers}, 5)
    for name, (_, count, target) in peers.items():
        gap = median(gaps[name])
        require(gap < 2 * wanted, f"{name} is {gap:.2f} from the grid filter")
        yield faster(
            f"Example 4, a step ({wanted:.3f} RMS from the grid filter)",
            seconds["ours"] / y.size,
            f"{name}, N = {count:,} ({gap:.3f} RMS)",
            seconds[name] / y.size,
            target,
            provided=wanted <= 0.25,
        )
