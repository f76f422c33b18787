"""A convergence study for `gmmf check`: a sample of the data is filtered under ever tighter settings."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gmmf.engine.health.audit import less_merging_settings, standardised_shifts
from gmmf.engine.parallel.block import filter_block
from gmmf.errors import DataError, ModelError
from gmmf.model import Model, limits
from gmmf.tracks import BlockResult, Rows, Source, ragged

SAMPLE_ROWS = 5000
_MAX_NATS, _MAX_RMS_SHIFT, _MAX_SHIFT = 1.0, 0.05, 0.5
"""The tolerances within which a `Refinement` has converged."""
_MAX_SECONDS = 60
"""No settings are tried that are expected to take longer than this."""
_DROPPED_SETTINGS = ("output.every", "output.forecast", "output.stages")
_MIN_TRACKS, _MAX_REFINEMENTS, _MIN_CAP = 20, 12, 16


class Refinement(NamedTuple):
    """One choice of settings, and how far its result is from that of the tightest settings tried."""

    changes: dict[str, Any]
    """The settings that differ from the model's, as `Model.updated` takes them."""
    seconds: float
    log_likelihood: float
    nats_off: float
    """The log-likelihood minus that of the tightest settings."""
    rms_shift: float
    max_shift: float
    """The shifts are of the filtered means, in posterior standard deviations."""

    @property
    def is_close(self) -> bool:
        """Whether the result is within the tolerances of that of the tightest settings."""
        return (
            abs(self.nats_off) <= _MAX_NATS
            and self.rms_shift <= _MAX_RMS_SHIFT
            and self.max_shift <= _MAX_SHIFT
        )


class Accuracy(NamedTuple):
    """The outcome of a convergence study, with the size of the sample that it used."""

    trajectories: int
    rows: int
    refinements: list[Refinement]
    """The model's own settings come first."""
    suggested: Refinement | None
    """The first that is close, as are all those after it. None if even the last two differ."""


def is_exact(model: Model) -> bool:
    """Return whether the model is linear and Gaussian, so that no setting changes the result."""
    return model.is_gaussian and not model.nonlinear


def measure(source: Source, model: Model, threads: int = 1) -> Accuracy:
    """Filter a sample of the data under ever tighter settings, until they converge or take too long."""
    rows = _sample_rows(source)
    model = model.updated({"output.store": "moments", **dict.fromkeys(_DROPPED_SETTINGS)})
    runs: list[tuple[dict[str, Any], float, BlockResult]] = []
    refinements: list[Refinement] = []
    for changes, tighter in _refined_models(model):
        start = time.perf_counter()
        block = filter_block(rows, tighter, threads=threads, diagnose=False)
        runs.append((changes, time.perf_counter() - start, block))
        refinements = _compare_runs(model, runs)
        # Two runs that agree may both lack a hypothesis, so convergence takes three, and a high cap.
        next_is_slow = 4 * refinements[-1].seconds > _MAX_SECONDS
        cap_is_high = tighter.spec.reduction.for_stage("filtered").max_components >= _MIN_CAP
        three_agree = len(refinements) > 2 and all(each.is_close for each in refinements[-3:])
        if next_is_slow or (cap_is_high and three_agree):
            break
    close = [each.is_close for each in refinements]
    suggested = next((each for i, each in enumerate(refinements[:-1]) if all(close[i:])), None)
    return Accuracy(len(rows.ids), len(rows.time), refinements, suggested)


def _sample_rows(source: Source) -> Rows:
    """Read about `SAMPLE_ROWS` rows, from trajectories spread evenly over the data.

    Short trajectories are read whole. The longer ones share the remaining rows equally, and are cut at the
    end.
    """
    chosen = np.flatnonzero(source.lengths)
    if not len(chosen):
        raise DataError("The tracks have no rows to measure the accuracy on.")
    n_tracks = max(SAMPLE_ROWS * len(chosen) // int(source.lengths.sum()), min(_MIN_TRACKS, len(chosen)))
    chosen = np.unique(chosen[np.linspace(0, len(chosen) - 1, min(n_tracks, len(chosen))).astype(int)])
    lengths = np.sort(source.lengths[chosen])
    shares = (SAMPLE_ROWS - np.cumsum(lengths) + lengths) // np.arange(len(lengths), 0, -1)
    max_length = next(
        (share for share, length in zip(shares, lengths, strict=True) if length > share), SAMPLE_ROWS
    )
    tracks = (source.read(track, track + 1) for track in chosen.tolist())
    heads = [ragged.compress(track, np.arange(len(track.time)) < max(max_length, 2)) for track in tracks]
    return ragged.concatenate(heads)


def _refined_models(model: Model) -> Iterator[tuple[dict[str, Any], Model]]:
    """Yield the model and then ever tighter versions, each after the changes of settings that make it."""
    changes: dict[str, Any] = {}
    tighter = model
    for _ in range(_MAX_REFINEMENTS):
        yield changes, tighter
        changes = changes | _tighten(tighter)
        try:
            tighter = model.updated(changes)
        except ModelError:  # Past the limit on components.
            return


def _tighten(model: Model) -> dict[str, Any]:
    """Return the changes of settings that make a model's approximation one step finer.

    A nonlinear model first gets sigma points, and then adaptive splitting. After that each step doubles the
    cap on components, merges less, and splits more finely.
    """
    nonlinear, reduction = model.spec.nonlinear, model.spec.reduction
    if model.nonlinear and nonlinear.linearisation == "taylor":
        return {"nonlinear.linearisation": "sigma-point"}
    if model.nonlinear and nonlinear.split != "adaptive":
        return {"nonlinear.split": "adaptive"}
    cap = 2 * max(reduction.for_stage(stage).max_components for stage in ("predicted", "filtered"))
    changes = less_merging_settings(model, cap, 10)
    if model.nonlinear:
        changes["nonlinear.tolerance"] = float(f"{nonlinear.tolerance / 2:.2g}")
        split_limit = limits.CANDIDATES // max(
            len(mixture.components) for mixture in (model.process, model.measurement)
        )
        changes["nonlinear.max_pieces"] = max(
            min(2 * nonlinear.max_pieces, limits.COMPONENTS, split_limit), nonlinear.max_pieces
        )
    return changes


def _compare_runs(model: Model, runs: list[tuple[dict[str, Any], float, BlockResult]]) -> list[Refinement]:
    """Compare each run, given as (changes, seconds, output), with the last one.

    Only trajectories on which the last run succeeded count. A run that fails on one of those is infinitely
    far from it.
    """
    _, _, last = runs[-1]
    succeeded = np.repeat(last.per_trajectory["status"] == 0, last.lengths)
    if not succeeded.any():
        raise DataError(
            f"Every trajectory of the sample fails. The first, at {last.per_trajectory['message'][0]}"
        )
    reference, mean, cov = (
        last.per_row[name][succeeded] for name in ("log_likelihood", "filtered_mean", "filtered_cov")
    )
    refinements = []
    for changes, seconds, block in runs:
        shift = standardised_shifts(model, block.per_row["filtered_mean"][succeeded], mean, cov)
        shift = np.nan_to_num(shift, nan=np.inf, posinf=np.inf)
        total = block.per_row["log_likelihood"][succeeded].sum()
        total = float(np.nan_to_num(total, nan=-np.inf, neginf=-np.inf))
        with np.errstate(over="ignore"):
            rms = float(np.sqrt(np.mean(shift**2)))
        nats_off = total - float(reference.sum())
        refinements.append(Refinement(changes, seconds, total, nats_off, rms, float(shift.max())))
    return refinements
