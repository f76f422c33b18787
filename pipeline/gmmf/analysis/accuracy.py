"""How far the approximation is out, from a sample of the data under tighter and tighter settings."""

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
SETTLED_NATS, SETTLED_RMS, SETTLED_MOST = 1.0, 0.05, 0.5
"""Of the log-likelihood; and of the means in posterior standard deviations, overall and at the worst."""
PATIENCE_SECONDS = 60
"""No settings are tried that look set to take longer."""
_UNWANTED = ("output.every", "output.forecast", "output.stages")
_TRACKS, _RUNGS, _LEAST_CAP = 20, 12, 16


class Refinement(NamedTuple):
    """Some settings, and how far their result is from that of the tightest."""

    changes: dict[str, Any]
    seconds: float
    log_likelihood: float
    nats_off: float
    rms_shift: float
    max_shift: float

    @property
    def is_close(self) -> bool:
        return (
            abs(self.nats_off) <= SETTLED_NATS
            and self.rms_shift <= SETTLED_RMS
            and self.max_shift <= SETTLED_MOST
        )


class Accuracy(NamedTuple):
    trajectories: int
    rows: int
    refinements: list[Refinement]
    """The model's own settings come first."""
    suggested: Refinement | None
    """The cheapest that is close, with all those after it. None if even the last two differ."""


def is_exact(model: Model) -> bool:
    return model.is_gaussian and not model.nonlinear


def measure(source: Source, model: Model, threads: int = 1) -> Accuracy:
    rows = _sample_rows(source)
    model = model.updated({"output.store": "moments", **dict.fromkeys(_UNWANTED)})
    runs: list[tuple[dict[str, Any], float, BlockResult]] = []
    refinements: list[Refinement] = []
    for changes, tighter in _ladder(model):
        start = time.perf_counter()
        block = filter_block(rows, tighter, threads=threads, diagnose=False)
        runs.append((changes, time.perf_counter() - start, block))
        refinements = _compared(model, runs)
        # Two that agree may both lack a hypothesis, so it takes three, or a dear third, and a generous cap.
        slow = 4 * refinements[-1].seconds > PATIENCE_SECONDS
        generous = tighter.spec.reduction.for_stage("filtered").max_components >= _LEAST_CAP
        if slow or (
            generous and len(refinements) > 2 and all(refinement.is_close for refinement in refinements[-3:])
        ):
            break
    settled = [
        refinement
        for i, refinement in enumerate(refinements[:-1])
        if all(later.is_close for later in refinements[i:])
    ]
    return Accuracy(len(rows.ids), len(rows.time), refinements, settled[0] if settled else None)


def _sample_rows(source: Source) -> Rows:
    """Whole trajectories from all over the data while there is room, and otherwise their first rows."""
    chosen = np.flatnonzero(source.lengths)
    if not len(chosen):
        raise DataError("The tracks have no rows to measure the accuracy on.")
    wanted = max(SAMPLE_ROWS * len(chosen) // int(source.lengths.sum()), min(_TRACKS, len(chosen)))
    chosen = np.unique(chosen[np.linspace(0, len(chosen) - 1, min(wanted, len(chosen))).astype(int)])
    lengths = np.sort(source.lengths[chosen])
    shares = (SAMPLE_ROWS - np.cumsum(lengths) + lengths) // np.arange(len(lengths), 0, -1)
    most = next((share for share, length in zip(shares, lengths, strict=True) if length > share), SAMPLE_ROWS)
    tracks = (source.read(track, track + 1) for track in chosen.tolist())
    return ragged.concatenate(
        [ragged.compress(one, np.arange(len(one.time)) < max(most, 2)) for one in tracks]
    )


def _ladder(model: Model) -> Iterator[tuple[dict[str, Any], Model]]:
    """The model, then tighter ones, each with the settings that make it."""
    changes: dict[str, Any] = {}
    tighter = model
    for _ in range(_RUNGS):
        yield changes, tighter
        changes = changes | _one_tighter(tighter)
        try:
            tighter = model.updated(changes)
        except ModelError:  # Past the limit on components.
            return


def _one_tighter(model: Model) -> dict[str, Any]:
    nonlinear, reduction = model.spec.nonlinear, model.spec.reduction
    if model.nonlinear and nonlinear.linearisation == "taylor":
        return {"nonlinear.linearisation": "sigma-point"}
    if model.nonlinear and nonlinear.split != "adaptive":
        return {"nonlinear.split": "adaptive"}
    cap = 2 * max(reduction.for_stage(stage).max_components for stage in ("predicted", "filtered"))
    changes = less_merging_settings(model, cap, 10)
    if model.nonlinear:
        changes["nonlinear.tolerance"] = float(f"{nonlinear.tolerance / 2:.2g}")
        most = limits.CANDIDATES // max(
            len(mixture.components) for mixture in (model.process, model.measurement)
        )
        changes["nonlinear.max_pieces"] = max(
            min(2 * nonlinear.max_pieces, limits.COMPONENTS, most), nonlinear.max_pieces
        )
    return changes


def _compared(model: Model, runs: list[tuple[dict[str, Any], float, BlockResult]]) -> list[Refinement]:
    """Against the last, on the trajectories that it filtered. Settings that fail one are infinitely far."""
    last = runs[-1][2]
    ran = np.repeat(last.per_trajectory["status"] == 0, last.lengths)
    if not ran.any():
        raise DataError(
            f"Every trajectory of the sample fails. The first, at {last.per_trajectory['message'][0]}"
        )
    total, mean, cov = (
        last.per_row[name][ran] for name in ("log_likelihood", "filtered_mean", "filtered_cov")
    )
    found = []
    for changes, seconds, block in runs:
        moved = np.nan_to_num(
            standardised_shifts(model, block.per_row["filtered_mean"][ran], mean, cov),
            nan=np.inf,
            posinf=np.inf,
        )
        own = float(np.nan_to_num(block.per_row["log_likelihood"][ran].sum(), nan=-np.inf, neginf=-np.inf))
        with np.errstate(over="ignore"):
            rms = float(np.sqrt(np.mean(moved**2)))
        found.append(Refinement(changes, seconds, own, own - float(total.sum()), rms, float(moved.max())))
    return found
