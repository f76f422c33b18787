"""The time loop for linear models of one component, where the lanes would stand empty: a track in each."""

import math
from typing import NamedTuple

from gmmf.kernels.compiler.lanes import Lanes, Tile, select
from gmmf.kernels.compiler.lanes import lane as in_lane
from gmmf.kernels.compiler.memory import get_lane, set_lane, tile
from gmmf.kernels.compiler.options import entry, inlined, routine
from gmmf.kernels.qr import log, wrapped
from gmmf.kernels.structures import (
    MEASUREMENT,
    PROCESS,
    WIDTH,
    Fault,
    Floats,
    Results,
    Stage,
    System,
    Terms,
    Tracks,
    Workspace,
)

from ..filter.linearisation import linear_image
from ..filter.noise import EVERY_OUTPUT, NOISE, OFFSET, argument, refresh
from ..filter.recursion import observed_columns, ready_prior
from ..filter.updates import LOG_ROOT_2PI
from ..gaussian import JOINT, Image, condition, covariance, factorise_joint, new_image, propagate
from ..mixture import D, Gaussian, fault, new_gaussian
from ..shape import N, P

_TERM = NOISE + D
_ARGUMENTS = 259  # the outputs wanted, then t, dt and every input


class _Laned(NamedTuple):
    """A term as each track needs it, and the arguments for which it was made ready."""

    term: Tile
    arguments: Tile


class _Rows(NamedTuple):
    """Where each lane's track has got to."""

    row: Tile
    """-1 where the track has ended or failed. Such a lane computes on, and is ignored."""
    stepping: Tile
    sensing: Tile
    y: Tile


@entry
def filter_side_by_side(
    system: System, tracks: Tracks, first: int, last: int, work: Workspace, out: Results
) -> None:
    """As `filtering.filter_tracks`."""
    x, moved, image, cov = new_gaussian(), new_gaussian(), new_image(), tile(N, N)
    rows, period = _Rows(tile(1, 1), tile(1, 1), tile(1, 1), tile(1, P)), work.reducer.period
    process = _Laned(tile(D, _TERM), tile(1, _ARGUMENTS))
    measurement = _Laned(tile(D, _TERM), tile(1, _ARGUMENTS))
    _clear(process, x)
    _clear(measurement, x)
    for group in range(first, last, WIDTH):
        size, longest = min(WIDTH, last - group), 0
        for track in range(group, group + size):
            longest = max(longest, tracks.offsets[track + 1] - tracks.start[track])
        for step in range(longest):
            rows.row[0], rows.stepping[0], rows.sensing[0] = -1.0, 0.0, 0.0
            for k in range(P):
                rows.y[k] = math.nan
            for lane in range(size):
                track = group + lane
                row = tracks.start[track] + step
                if row < tracks.offsets[track + 1] and not out.faults[track, 0]:
                    failure = _begin(system, tracks, track, out.filtered, lane, x) if step == 0 else 0
                    failure = failure or _enter(system, tracks, track, row, lane, rows, process, measurement)
                    set_lane(rows.row, 0, lane, row)
                    _stop(failure, rows, lane, out, group)

            linear_image(process.term, N, x, image)
            propagate(image, period, moved)
            _take(rows.stepping, moved, x, cov)
            _record(x, cov, rows, out.predicted, out, group, fault(Fault.OVERFLOW, PROCESS, 0, 0))

            linear_image(measurement.term, P, x, image)
            log_density, failures = _update(x, image, rows.y, system.measurement.period, period, moved)
            _take(rows.sensing, moved, x, cov)
            _record_likelihood(log_density, failures, rows, tracks, out, group)
            _record(x, cov, rows, out.filtered, out, group, fault(Fault.OVERFLOW, MEASUREMENT, 0, 0))


@inlined
def _enter(
    system: System,
    tracks: Tracks,
    track: int,
    row: int,
    lane: int,
    rows: _Rows,
    process: _Laned,
    sensor: _Laned,
) -> int:
    """Make a lane's terms and observation ready for a row."""
    failure, outputs = 0, observed_columns(tracks.observed[row])
    if row > tracks.offsets[track] and tracks.gap[row] > 0:
        set_lane(rows.stepping, 0, lane, 1.0)
        failure = _ready(system.process, tracks, row - 1, tracks.gap[row], EVERY_OUTPUT, lane, process)
    if outputs and not failure:
        set_lane(rows.sensing, 0, lane, 1.0)
        failure = _ready(system.measurement, tracks, row, tracks.sensor_gap[row], outputs, lane, sensor)
        for k in range(P):
            set_lane(rows.y, k, lane, tracks.observed[row, k])
    return failure


@inlined
def _update(
    x: Gaussian, image: Image, y: Tile, y_period: Floats, period: Floats, after: Gaussian
) -> tuple[Lanes, Lanes]:
    """Return the log density of y, and each lane's fault."""
    joint, innovation = tile(JOINT, JOINT), tile(1, P)
    factorise_joint(x, image, P, joint)
    for k in range(P):
        innovation[k] = select(y[k] == y[k], wrapped(y[k] - image.mean[k], y_period[k]), 0.0)
    condition(x, joint, P, innovation, after)
    for i in range(N):
        after.mean[i] = wrapped(after.mean[i], period[i])
    log_density, failures = 0.0, 0.0
    for k in range(P - 1, -1, -1):
        seen, surprise = y[k] == y[k], log(joint[k, k]) + 0.5 * innovation[k] * innovation[k] + LOG_ROOT_2PI
        log_density -= select(seen, surprise, 0.0)
        failures = select(seen & ~(surprise < math.inf), fault(Fault.OVERFLOW, MEASUREMENT, 0, 0), failures)
        failures = select(seen & (joint[k, k] == 0.0), fault(Fault.SINGULAR, MEASUREMENT, 0, k), failures)
    return log_density, failures


@inlined
def _stop(failure: int, rows: _Rows, lane: int, out: Results, group: int) -> None:
    if failure:
        out.faults[group + lane, 0], out.faults[group + lane, 1] = failure, int(get_lane(rows.row, 0, lane))
        set_lane(rows.row, 0, lane, -1.0)


@inlined
def _record_likelihood(
    log_density: Lanes, failures: Lanes, rows: _Rows, tracks: Tracks, out: Results, group: int
) -> None:
    for which in range(WIDTH):
        row, stage = int(get_lane(rows.row, 0, which)), out.filtered
        if row < 0:
            continue
        out.log_likelihood[row] = in_lane(log_density, which)
        if len(stage.process_probability):
            stage.process_probability[row, 0] = 1.0 if get_lane(rows.stepping, 0, which) else math.nan
            stage.measurement_probability[row, 0] = math.nan if math.isnan(tracks.sensor_gap[row]) else 1.0
        _stop(int(in_lane(failures, which)), rows, which, out, group)


@inlined
def _clear(laned: _Laned, x: Gaussian) -> None:
    laned.arguments[0] = math.nan
    for i in range(D):
        for k in range(_TERM):
            laned.term[i, k] = 1.0 if k == NOISE + i else 0.0
    for i in range(N):
        x.mean[i] = 0.0
        for k in range(N):
            x.factor[i, k] = 0.0


@routine
def _begin(system: System, tracks: Tracks, track: int, stored: Stage, lane: int, x: Gaussian) -> int:
    """Start a lane from the prior, or from the stored row before."""
    row, prior = tracks.start[track], system.prior
    fresh, at = row == tracks.offsets[track], row - 1 - stored.first_row
    failure = ready_prior(prior, tracks, track, row) if fresh else 0
    for i in range(N):
        mean = (
            wrapped(prior.ready[0, i, OFFSET], prior.period[i]) if fresh else stored.component_mean[0, at, i]
        )
        set_lane(x.mean, i, lane, mean)
        for k in range(N):
            entry = prior.ready[0, i, NOISE + k] if fresh else stored.component_sqrt_cov[0, at, i, k]
            set_lane(x.factor, (i, k), lane, entry)
    return failure


@inlined
def _ready(terms: Terms, tracks: Tracks, row: int, gap: float, outputs: int, lane: int, laned: _Laned) -> int:
    changed = get_lane(laned.arguments, 0, lane) != outputs
    for index in terms.used:
        value = argument(index, tracks.t[row], gap, tracks.inputs, row)
        if get_lane(laned.arguments, 1 + index, lane) != value:
            changed = True
            set_lane(laned.arguments, 1 + index, lane, value)
    if not changed:
        return 0
    failure = refresh(terms, tracks.t[row], gap, tracks.inputs, row, outputs)
    set_lane(laned.arguments, 0, lane, math.nan if failure else outputs)
    for i in range(len(terms.period)):
        for k in range(NOISE + len(terms.period)):
            set_lane(laned.term, (i, k), lane, terms.ready[0, i, k])
    return failure


@inlined
def _take(acting: Tile, moved: Gaussian, x: Gaussian, cov: Tile) -> None:
    """Move `x` on in the lanes where something acts, and find its covariance."""
    for i in range(N):
        x.mean[i] = select(acting[0] > 0.0, moved.mean[i], x.mean[i])
        for k in range(N):
            if k >= i:
                x.factor[i, k] = select(acting[0] > 0.0, moved.factor[i, k], x.factor[i, k])
    for k in range(N):
        for m in range(N):
            if m >= k:
                cov[k, m] = cov[m, k] = covariance(x.factor, k, m)


@inlined
def _record(
    x: Gaussian, cov: Tile, rows: _Rows, stage: Stage, out: Results, group: int, overflow: int
) -> None:
    for lane in range(WIDTH):
        row, total = int(get_lane(rows.row, 0, lane)), 0.0
        if row < 0:
            continue
        for k in range(N):
            total += get_lane(cov, (k, k), lane) + get_lane(x.mean, k, lane)
        if not math.isfinite(total):
            _stop(overflow, rows, lane, out, group)
        if len(stage.mean):
            stage.components[row], stage.merge_cost[row] = 1, 0.0
            for k in range(N):
                stage.mean[row, k] = get_lane(x.mean, k, lane)
                for m in range(N):
                    stage.cov[row, k, m] = get_lane(cov, (k, m), lane)
        if len(stage.weight):
            at = row - stage.first_row
            stage.weight[0, at] = 1.0
            if len(stage.component_mode):
                stage.component_mode[0, at] = 0.0
            for k in range(N):
                stage.component_mean[0, at, k] = get_lane(x.mean, k, lane)
                for m in range(N):
                    stage.component_sqrt_cov[0, at, k, m] = get_lane(x.factor, (k, m), lane)
