"""From a track's monitor to its warning: what is in doubt, on which rows, and the likely cure."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmmf.engine.audit import Audit, audit_merging
from gmmf.engine.faults import moment
from gmmf.kernels import charts
from gmmf.kernels.structures import Floats, Results, Tracks
from gmmf.model import Model
from gmmf.tracks import Rows

_REJECTED = 0.75
"""The share of outliers from which a stretch of rows counts as lost."""


def judge(model: Model, rows: Rows, tracks: Tracks, out: Results) -> NDArray[Any]:
    """Each trajectory's warning, a line for each doubt; empty where there is none."""
    cells = out.monitor[:, : charts.ROWS_SEEN].reshape(-1, charts.CHARTS, charts.CELLS)
    alarms = cells[:, :, charts.WORST] >= charts.ALARMS
    found = np.full(len(rows.ids), "", object)
    for track in np.flatnonzero(alarms.any(axis=1)).tolist():
        start, stop = rows.offsets[track : track + 2]
        real = start + np.flatnonzero(~np.isnan(tracks.sensor_gap[start:stop]))
        worst = cells[track, :, charts.WORST_START :].astype(np.int64)
        stretches = {chart: real[slice(*worst[chart])] for chart in np.flatnonzero(alarms[track]).tolist()}
        doubts = _doubts(model, rows, tracks, out, track, stretches)
        found[track] = "\n".join(f"{_where(rows, track, *ends)}: {text}" for ends, text in doubts)
    return found


def _doubts(
    model: Model,
    rows: Rows,
    tracks: Tracks,
    out: Results,
    track: int,
    stretches: dict[int, NDArray[np.int64]],
) -> list[tuple[tuple[int, int], str]]:
    """The filter's own faults come first, as they may be the cause of the rest."""
    found = []

    def say(chart: int, text: str) -> None:
        found.append(((stretches[chart][0], stretches[chart][-1]), text))

    if charts.LINEARISATION in stretches:
        say(
            charts.LINEARISATION,
            f"the linearisation is far off, so the estimates may be too. {_finer(model)}",
        )
    elif audit := audit_merging(model, rows, tracks, out, track, stretches):
        found.append(((audit.first, audit.last), _merging(audit)))
    if rejecting := [chart for chart in (charts.LOST, charts.OUTLIERS) if chart in stretches]:
        stretch = stretches[rejecting[0]]
        seen = stretch[~np.isnan(tracks.observed[stretch]).all(axis=1)]
        say(rejecting[0], _rejections(model, out.filtered.measurement_probability[seen]))
    if charts.INNOVATIONS in stretches:
        text = (
            "the innovations are far larger than the model predicts. Check the units and these rows; then "
            "raise the noise, or fit it, or add a component for outliers or manoeuvres."
        )
        rough = " If the model is right, try `gmmf check --accuracy`."
        say(charts.INNOVATIONS, text + rough * model.nonlinear)
    return found


def _merging(audit: Audit) -> str:
    cause = "the component cap is too low" if audit.full else "the merge threshold is too high"
    cure = "Raise reduction.max_components" if audit.full else "Lower reduction.threshold"
    return (
        f"{cause}: with less merging the log-likelihood there moves by {abs(audit.nats):.1f}, and the mean "
        f"by {audit.shift:.1f} standard deviations. {cure}; `gmmf check --accuracy` says how far."
    )


def _rejections(model: Model, probability: Floats) -> str:
    names, usual = model.measurement.names, model.usual_measurement
    named = probability[:, : len(names)]
    unusual = (named[:, usual] < 0.5) | (probability[:, len(names) :] > 0.5).any(axis=1)
    totals = named[unusual].sum(axis=0)
    mostly = names[totals.argmax()]
    counted = f"{unusual.sum():,} of {len(unusual):,} rows were taken for outliers (mostly {mostly!r})"
    if unusual.mean() >= _REJECTED:
        return (
            f"the track seems lost: {counted}. If those rows are good, widen the prior, raise the process "
            "noise, or add a process component for manoeuvres."
        )
    return f"{counted}, far more than the model allows. Raise their weight or the usual noise, or fit both."


def _finer(model: Model) -> str:
    if model.measurement.integrated and not (model.process.nonlinear or model.measurement.nonlinear):
        return "The likelihood is too narrow for its quadrature: narrow the prior, or write it as a function."
    if model.spec.nonlinear.split == "adaptive":
        return "Lower nonlinear.tolerance, or raise nonlinear.max_pieces."
    return 'Set nonlinear.linearisation = "sigma-point" and nonlinear.split = "adaptive".'


def _where(rows: Rows, track: int, first: int, last: int) -> str:
    low, high = (row - rows.offsets[track] + 1 for row in (first, last))
    if first == last:
        return f"row {low} (time {moment(rows, first)})"
    return f"rows {low} to {high} (time {moment(rows, first)} to {moment(rows, last)})"
