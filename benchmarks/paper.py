"""Reproduce the paper's examples: python -m benchmarks.paper [PARTS] [--quick]

It prints the tables of docs/paper.md and redraws docs/figures. `make bench` installs `particles` for it.
"""

import argparse
from pathlib import Path

import numpy as np

import gmmf
from benchmarks import paper_figures as draw
from benchmarks.peers import plain_kalman, smc
from benchmarks.workloads import example, rms
from tests.oracles import grid, plane

UNSPLIT = {"nonlinear.linearisation": "taylor", "nonlinear.split": "none"}
TIGHT = {"nonlinear.tolerance": 0.03, "reduction.max_components": 16, "reduction.threshold": 1e-4}


def table(title, heading, rows):
    print(f"\n{title}\n\n| {' | '.join(heading)} |\n{'| --- ' * len(heading)}|")
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def run(tracks, model, changes=None, function=gmmf.filter):
    result = function(tracks, model.updated(changes or {}))
    if result.status.any():
        raise SystemExit(f"A trajectory failed under {changes}: {max(result.message.values)}")
    return result


def taylor(pieces):
    return UNSPLIT | {"nonlinear.split": pieces}


def first(size):
    model = example("paper-1")
    true = gmmf.Model(**model.fields | {"prior": [{"mean": 0, "cov": 1}]})
    blank = gmmf.simulate(example("paper-2"), trajectories=size(100), steps=100)
    blank["u"] = (blank.y.dims, np.random.default_rng(1).normal(0, 0.2, blank.y.shape))
    tracks = gmmf.simulate(true, like=blank)
    kalman = plain_kalman.example_1(tracks.y.values, tracks.u.values)

    def row(threshold):
        result = run(tracks, model, {"reduction.threshold": threshold})
        counts = result.filtered_count.values
        single = (counts == 1) & (result.predicted_count.values == 1)
        settled = np.where(single.any(axis=1), single.argmax(axis=1) + 1, np.inf)
        gap = (result.predicted_mean.values - kalman["predicted"].mean)[..., 0]
        medians = [np.median(counts[:, t - 1]) for t in (1, 7, 20, 100)] + [np.median(settled)]
        cells = ("over 100" if np.isinf(value) else f"{value:g}" for value in medians)
        return f"{threshold:g}", *cells, rms(gap[:, 6]), rms(gap[:, -1])

    table(
        f"Example 1, {size(100)} tracks: median filtered components, and RMS gap from the Kalman filter",
        (
            "threshold",
            "t = 1",
            "t = 7",
            "t = 20",
            "t = 100",
            "first t with one",
            "gap, t = 7",
            "gap, t = 100",
        ),
        map(row, (0.001, 0.01, 0.1, 0.3, 1)),
    )
    return draw.first(tracks, run(tracks, model), kalman["predicted"])


def second(size):
    model = example("paper-2")
    tracks = gmmf.simulate(model, trajectories=size(500), steps=200)
    result, kalman = run(tracks, model), plain_kalman.example_2(tracks.y.values)

    def row(name, mean, cov):
        error = np.asarray(mean) - tracks.truth.values
        nees = np.einsum("...i,...ij,...j", error, np.linalg.inv(cov), error)
        return name, rms(error[..., 0]), rms(error[..., 1]), nees.mean(), np.median(nees)

    stages = ("filtered", "predicted")
    table(
        f"Example 2, {size(500)} tracks",
        ("filter", "RMSE of position", "RMSE of velocity", "mean NEES", "median NEES"),
        [row(f"mixture, {stage}", result[f"{stage}_mean"], result[f"{stage}_cov"]) for stage in stages]
        + [row(f"Kalman, {stage}", *kalman[stage]) for stage in stages],
    )
    # The paper says that the two agree while the likeliest model holds.
    likeliest = (result.filtered_measurement_probability.sel(measurement_component="low") > 0.5) & (
        result.filtered_process_probability.sel(process_component="steady") > 0.5
    )
    gap = (result.predicted_mean.values - kalman["predicted"].mean)[:, 1:, 0]

    def after(rows):
        calm = likeliest.rolling(step=rows).sum().values[:, :-1] == rows
        return rows, rms(gap[calm])

    table("Example 2", ("rows in a row of the likeliest model", "RMS gap"), map(after, (1, 5, 10, 20, 30)))
    return draw.second(tracks, result, kalman["predicted"])


def third(size):
    model = example("paper-3")
    tracks = gmmf.simulate(model, trajectories=size(50), steps=100)
    x, exact = grid.example_3(tracks.y.values)

    def row(name, changes):
        result = run(tracks, model, changes)
        distance, counts = grid.total_variation(result, "filtered", x, exact), result.filtered_count.values
        return name, distance.mean(), distance.mean(axis=1).max(), int(counts.max()), f"{counts.mean():.1f}"

    settings = {
        "shipped": {},
        "Taylor, no split": UNSPLIT,
        "Taylor, Ns = 3": taylor(3),
        "shipped, with the cap lifted to 100": {"reduction.max_components": 100},
    }
    table(
        f"Example 3, {size(50)} tracks",
        ("settings", "mean total variation", "worst track", "most components", "mean components"),
        (row(*setting) for setting in settings.items()),
    )
    positive = (exact * (x > 0)).sum(axis=2)
    doubtful = (np.minimum(positive, 1 - positive) > 0.05).sum(axis=0)
    table(
        "Example 3", ("row", "tracks with over 5% on each sign"), ((t, doubtful[t - 1]) for t in (1, 2, 3, 5))
    )
    return draw.third(tracks, run(tracks, model), smc.clouds(smc.Example3(), tracks.y.values[0], 100_000))


def fourth(size):
    model = example("paper-4")
    tracks = gmmf.simulate(model, trajectories=size(100), steps=100)
    y, truth = tracks.y.values, tracks.truth.values[..., 0]

    def rows(settings, smooth):
        x, exact = grid.example_4(y, smooth)
        stage, function = ("smoothed", gmmf.smooth) if smooth else ("filtered", gmmf.filter)
        best = exact @ x
        for name, changes in settings.items():
            result = run(tracks, model, changes, function)
            mean = result[f"{stage}_mean"].values[..., 0]
            yield (
                name,
                rms(mean - best),
                grid.total_variation(result, stage, x, exact).mean(),
                rms(mean - truth),
            )
        for count in () if smooth else (1000, 10_000):
            mean = smc.means(y, count, np.random.default_rng(0))
            yield f"`particles`, N = {count:,}", rms(mean - best), "", rms(mean - truth)
        yield "the grid itself", "", "", rms(best - truth)

    both = {"shipped": {}, "tight": TIGHT}
    others = {"extended Kalman filter": UNSPLIT} | {f"Taylor, Ns = {n}, cap 8": taylor(n) for n in (3, 9, 27)}
    others["Taylor, Ns = 9, cap 16, threshold 1e-4"] = TIGHT | taylor(9)
    ladder = {f"tight, but tolerance {t:g}": TIGHT | {"nonlinear.tolerance": t} for t in (3, 1, 0.3, 0.1)}
    heading = ("settings", "RMS from the grid's mean", "mean total variation", "RMSE")
    table(f"Example 4, {size(100)} tracks, filtered", heading, rows(both | ladder | others, False))
    table(f"Example 4, {size(100)} tracks, smoothed", heading, rows(both, True))
    return draw.fourth(tracks, run(tracks, model), smc.clouds(smc.Example4(), y[0], 100_000))


def range_only(size):
    model = example("range-only")
    tracks = gmmf.simulate(model, trajectories=size(30), steps=20)
    settings = {
        "shipped": {},
        "no split, Taylor": UNSPLIT,
        "no split, sigma points": {"nonlinear.split": "none"},
    }
    results = {name: run(tracks, model, changes) for name, changes in settings.items()}
    distances = {name: plane.total_variation(result) for name, result in results.items()}
    table(
        f"Range only, {size(30)} tracks",
        ("settings", "mean total variation", "at the first row", "worst track", "worst row"),
        ((name, d.mean(), d[:, 0].mean(), d.mean(axis=1).max(), d.max()) for name, d in distances.items()),
    )
    return draw.range_only(tracks, results["shipped"], results["no split, Taylor"])


def level(size):
    model = example("level")
    tracks = gmmf.simulate(model, trajectories=size(50), steps=100)
    exact = [grid.jumping_level(y[None]) for y in tracks.y.values]

    def row(cap):
        result = run(tracks, model, {"reduction.max_components": cap}, gmmf.smooth)
        each = [
            grid.total_variation(result.isel(trajectory=[i]), "smoothed", *e) for i, e in enumerate(exact)
        ]
        return cap, f"{np.mean(each):.4f}", f"{np.max(each):.4f}"

    heading = ("components", "mean total variation", "worst row")
    table(f"Jumping level, {size(50)} tracks, smoothed", heading, map(row, (4, 8, 16)))


PARTS = {
    "paper-1": first,
    "paper-2": second,
    "paper-3": third,
    "paper-4": fourth,
    "range-only": range_only,
    "level": level,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="a tenth of the tracks, with the same figures")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is named {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}")
    for name in options.parts or PARTS:
        if figure := PARTS[name](lambda tracks: tracks // 10 if options.quick else tracks):
            draw.save(figure, Path(__file__).parents[1] / "docs" / "figures" / f"{name}.png")


if __name__ == "__main__":
    main()
