"""Kalman filters whose covariances are all those of one leader, so that only the means are left to find.

They are so where the tracks have the same gaps, missing values and noise. The means are those of `kalman`,
to the bit.
"""

import math

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import wrap
from gmmf.kernels.auxiliary_structures import Gains
from gmmf.kernels.batched.kalman import log_density_of
from gmmf.kernels.compiler.lanes import (
    Lanes,
    Tile,
    absolute,
    any_lane,
    broadcast,
    extract_lane,
    lane_range,
    select,
)
from gmmf.kernels.compiler.memory import batched, get_lane, set_lane, tile
from gmmf.kernels.compiler.sizes import WIDTH, N, P
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.cusum import MONITOR_SIZE, ROWS_SEEN
from gmmf.kernels.fields import NOISE, OFFSET
from gmmf.kernels.filter.linearisation import linear_mean, linear_prediction
from gmmf.kernels.filter.monitoring import inflation_log_ratio, monitor_innovations
from gmmf.kernels.filter.noise import ALL_OUTPUTS, observed_columns, prepare_prior, refresh
from gmmf.kernels.gaussian import new_innovation, new_prediction, propagate, update_gaussian, update_mean
from gmmf.kernels.mixture import copy_where, new_gaussian
from gmmf.kernels.smooth.rts import mean_back, reverse
from gmmf.kernels.structures import CompiledNoise, Results, System, Tracks


@routine
def filter_shared_covariance(
    system: System, tracks: Tracks, first: int, last: int, gains: Gains, out: Results
) -> int:
    """Record the means, likelihoods and monitors of the tracks after `first`, which has been filtered.

    Return 0 if one of them fails, or has another prior covariance. They must then go the usual way.
    """
    mean, monitor = tile(1, N), tile(1, MONITOR_SIZE)
    _find_gains(system, tracks, first, gains)
    for group in range(first + 1, last, WIDTH):
        starts = broadcast(0.0)
        for which in range(WIDTH):
            track = min(group + which, last - 1)
            starts = select(lane_range(0) == which, tracks.start[track], starts)
            if not _begin(system.prior, tracks, track, gains.prior, which, mean):
                return 0
            for cell in range(MONITOR_SIZE):
                set_lane(monitor, cell, which, out.monitor[track, cell] if len(out.monitor) else 0.0)
        total = _forward(system, tracks, starts, gains, mean, monitor, out)
        if len(gains.smoother):
            total += _backward(system.process.period, tracks, starts, gains, mean, out)
        if any_lane(~(absolute(total) < math.inf)):
            return 0
        for which in range(min(WIDTH, last - group) if len(out.monitor) else 0):
            for cell in range(MONITOR_SIZE):
                out.monitor[group + which, cell] = get_lane(monitor, cell, which)
    return 1


@routine
def _find_gains(system: System, tracks: Tracks, leader: int, gains: Gains) -> None:
    x, moved, prediction, innovation = new_gaussian(), new_gaussian(), new_prediction(), new_innovation()
    process, measurement, start = system.process, system.measurement, tracks.start[leader]
    prepare_prior(system.prior, tracks, leader, start)
    for i in range(N):
        x.mean[i] = 0.0
        for k in range(N):
            x.factor[i, k] = gains.prior[i, k] = system.prior.prepared[0, i, NOISE + k]
    for step in range(len(gains.update)):
        row = start + step
        if step and tracks.gap[row] > 0:
            refresh(process, tracks.t[row - 1], tracks.gap[row], tracks.inputs[row - 1], ALL_OUTPUTS)
            _keep(process.prepared[0], 0, gains.process[step])
            linear_prediction(process.prepared[0], N, x, prediction)
            if len(gains.smoother):
                reverse(x, prediction, innovation.joint)
                _keep(innovation.joint, N, gains.smoother[step])
            propagate(prediction, process.period, moved)
            copy_where(lane_range(0) >= 0.0, moved, x)
        outputs = observed_columns(tracks.observed[row])
        if outputs:
            refresh(measurement, tracks.t[row], tracks.sensor_gap[row], tracks.inputs[row], outputs)
            _keep(measurement.prepared[0], 0, gains.measurement[step])
            linear_prediction(measurement.prepared[0], P, x, prediction)
            update_gaussian(
                x, prediction, prediction.mean, (measurement.period, process.period), moved, innovation
            )
            _keep(innovation.joint, 0, gains.update[step])
            copy_where(lane_range(0) >= 0.0, moved, x)


@inlined
def _keep(source: Tile | Floats, first_column: int, target: Floats) -> None:
    for i in range(target.shape[0]):
        for k in range(target.shape[1]):
            target[i, k] = extract_lane(broadcast(source[i, first_column + k]), 0)


@inlined
def _begin(prior: CompiledNoise, tracks: Tracks, track: int, factor: Floats, which: int, mean: Tile) -> bool:
    """Give a lane its prior mean. Return whether the covariance is the leader's."""
    alike = not prepare_prior(prior, tracks, track, tracks.start[track])
    for i in range(N):
        set_lane(mean, i, which, wrap(prior.prepared[0, i, OFFSET], prior.period[i]))
        for k in range(N):
            alike &= prior.prepared[0, i, NOISE + k] == factor[i, k]
    return alike


@routine
def _forward(
    system: System, tracks: Tracks, starts: Lanes, gains: Gains, mean: Tile, monitor: Tile, out: Results
) -> Lanes:
    """Return a sum that is finite if all that was recorded is."""
    moved, expected, y, innovation = tile(1, N), tile(1, P), tile(1, P), new_innovation()
    periods, means, total = (
        (system.measurement.period, system.process.period),
        batched(gains.means),
        broadcast(0.0),
    )
    for step in range(len(gains.update)):
        row, log_density = int(extract_lane(starts, 0)) + step, broadcast(0.0)
        if step and tracks.gap[row] > 0:
            linear_mean(gains.process[step], N, mean, moved)
            for i in range(N):
                mean[i] = wrap(moved[i], periods[1][i])
        total += _record(mean, starts, step, out.predicted.mean)
        for i in range(N if len(gains.smoother) else 0):
            means[step, i] = mean[i]
        if observed_columns(tracks.observed[row]):
            for k in range(P):
                for which in range(WIDTH):
                    y[k] = select(
                        lane_range(0) >= which,
                        tracks.observed[int(extract_lane(starts, which)) + step, k],
                        y[k],
                    )
                for m in range(P + N):
                    innovation.joint[k, m] = gains.update[step, k, m]
            linear_mean(gains.measurement[step], P, mean, expected)
            update_mean(mean, expected, y, periods, innovation, mean)
            log_density, squares, seen = log_density_of(innovation, y)
            monitor_innovations(monitor, inflation_log_ratio(squares, seen), False, lane_range(0) >= 0.0)
        elif not math.isnan(tracks.sensor_gap[row]):
            monitor_innovations(monitor, broadcast(0.0), False, lane_range(0) >= 0.0)
        monitor[ROWS_SEEN] += 0.0 if math.isnan(tracks.sensor_gap[row]) else 1.0
        total += _record(mean, starts, step, out.filtered.mean) + log_density
        for which in range(WIDTH):
            out.log_likelihood[int(extract_lane(starts, which)) + step] = extract_lane(log_density, which)
        for i in range(N if len(gains.smoother) else 0):
            means[step, N + i] = mean[i]
    return total


@routine
def _backward(period: Floats, tracks: Tracks, starts: Lanes, gains: Gains, mean: Tile, out: Results) -> Lanes:
    filtered, predicted, means, total = tile(1, N), tile(1, N), batched(gains.means), broadcast(0.0)
    for step in range(len(gains.update) - 1, -1, -1):
        total += _record(mean, starts, step, out.smoothed.mean)
        if step and tracks.gap[int(extract_lane(starts, 0)) + step] > 0:
            for i in range(N):
                filtered[i], predicted[i] = means[step - 1, N + i], means[step, i]
            mean_back(filtered, predicted, gains.smoother[step], 0, period, mean, mean)
            for i in range(N):
                mean[i] = wrap(mean[i], period[i])
    return total


@inlined
def _record(mean: Tile, starts: Lanes, step: int, stored: Floats) -> Lanes:
    """Return the sum over the states."""
    total = broadcast(0.0)
    for i in range(N):
        total += mean[i]
    for which in range(WIDTH if len(stored) else 0):
        for i in range(N):
            stored[int(extract_lane(starts, which)) + step, i] = get_lane(mean, i, which)
    return total
