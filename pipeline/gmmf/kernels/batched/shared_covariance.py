"""Kalman filters and smoothers for tracks that share their covariances, so that only the means are computed.

In a linear model of one component, covariances and gains do not depend on the observed values. So tracks with
the same gaps, missing values and noise all have those of one of them, the leader. The means are those that
`kalman` would give, to the bit.

Each lane holds one track, and `starts` holds the index of its first row. All tracks have the same length.
"""

import math

from gmmf.kernels.arithmetic import wrap
from gmmf.kernels.auxiliary_structures import Gains
from gmmf.kernels.batched.kalman import innovation_statistics, load_prior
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
from gmmf.kernels.fields import NOISE
from gmmf.kernels.filter.linearisation import linear_mean, linear_prediction
from gmmf.kernels.filter.monitoring import inflation_log_ratio, monitor_innovations
from gmmf.kernels.filter.noise import ALL_OUTPUTS, observed_columns, prepare_prior, refresh
from gmmf.kernels.gaussian import new_innovation, new_prediction, propagate, update_gaussian, update_mean
from gmmf.kernels.mixture import new_gaussian
from gmmf.kernels.smooth.rts import find_rts_gain, rts_mean
from gmmf.kernels.structures import Floats, Results, System, Tracks


@routine
def filter_shared_covariance(
    system: System, tracks: Tracks, first: int, last: int, gains: Gains, out: Results
) -> int:
    """Record the means, log-likelihoods and monitors of the tracks `first + 1:last`, by the leader's gains.

    The leader is track `first`, which must have been filtered without a fault. The means are smoothed too
    if `gains` has space for the smoother's. Return 1; or 0 if a track fails or has a different prior
    covariance, in which case the caller must filter the tracks in full.
    """
    x, monitor = new_gaussian(), tile(1, MONITOR_SIZE)
    _find_gains(system, tracks, first, gains)
    for group in range(first + 1, last, WIDTH):
        starts = broadcast(0.0)
        for lane_id in range(WIDTH):
            track = min(group + lane_id, last - 1)  # Spare lanes repeat the last track.
            starts = select(lane_range(0) == lane_id, tracks.start[track], starts)
            if load_prior(system.prior, tracks, track, lane_id, x):
                return 0
            for cell in range(MONITOR_SIZE):
                set_lane(monitor, cell, lane_id, out.monitor[track, cell] if len(out.monitor) else 0.0)
        for i in range(N):
            for k in range(N):
                if any_lane(~(x.factor[i, k] == gains.prior[i, k])):
                    return 0
        checksum = _filter_means(system, tracks, starts, gains, x.mean, monitor, out)
        if len(gains.smoother):
            checksum += _smooth_means(system.process.period, tracks, starts, gains, x.mean, out)
        if any_lane(~(absolute(checksum) < math.inf)):
            return 0
        for lane_id in range(min(WIDTH, last - group) if len(out.monitor) else 0):
            for cell in range(MONITOR_SIZE):
                out.monitor[group + lane_id, cell] = get_lane(monitor, cell, lane_id)
    return 1


@routine
def _find_gains(system: System, tracks: Tracks, leader: int, gains: Gains) -> None:
    """Run the Kalman filter's covariance recursion over the track `leader`, and store each step's `gains`.

    The other tracks share those matrices, and so need only their means computed.
    """
    x, prediction, innovation = new_gaussian(), new_prediction(), new_innovation()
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
            _copy_matrix(process.prepared[0], 0, gains.process[step])
            linear_prediction(process.prepared[0], N, x, prediction)
            if len(gains.smoother):
                find_rts_gain(x, prediction, innovation.joint)
                _copy_matrix(innovation.joint, N, gains.smoother[step])
            propagate(prediction, process.period, x)
        outputs = observed_columns(tracks.observed[row])
        if outputs:
            refresh(measurement, tracks.t[row], tracks.sensor_gap[row], tracks.inputs[row], outputs)
            _copy_matrix(measurement.prepared[0], 0, gains.measurement[step])
            linear_prediction(measurement.prepared[0], P, x, prediction)
            update_gaussian(
                x, prediction, prediction.mean, (measurement.period, process.period), x, innovation
            )
            _copy_matrix(innovation.joint, 0, gains.update[step])


@inlined
def _copy_matrix(source: Tile | Floats, first_column: int, target: Floats) -> None:
    """Fill the matrix `target` from `source`, starting at a column. Of a tile, the first lane is copied."""
    for i in range(target.shape[0]):
        for k in range(target.shape[1]):
            target[i, k] = extract_lane(broadcast(source[i, first_column + k]), 0)


@routine
def _filter_means(
    system: System, tracks: Tracks, starts: Lanes, gains: Gains, mean: Tile, monitor: Tile, out: Results
) -> Lanes:
    """Filter each lane's `mean`, of shape (N,), from its prior to its last row, and record the results.

    For smoothing, each step's predicted and filtered means are kept in `gains.means`. Return the sum of the
    means and log-likelihoods, which is finite only if they all are.
    """
    predicted, expected, y, innovation = tile(1, N), tile(1, P), tile(1, P), new_innovation()
    period, means, checksum, every_lane = (
        system.process.period,
        batched(gains.means),
        0.0,
        lane_range(0) >= 0.0,
    )
    for step in range(len(gains.update)):
        row, log_density = int(extract_lane(starts, 0)) + step, broadcast(0.0)
        if step and tracks.gap[row] > 0:
            linear_mean(gains.process[step], N, mean, predicted)
            for i in range(N):
                mean[i] = wrap(predicted[i], period[i])
        checksum += _record_means(mean, starts, step, out.predicted.mean)
        for i in range(N if len(gains.smoother) else 0):
            means[step, i] = mean[i]
        if observed_columns(tracks.observed[row]):
            for k in range(P):
                for lane_id in range(WIDTH):
                    value = tracks.observed[int(extract_lane(starts, lane_id)) + step, k]
                    y[k] = select(lane_range(0) >= lane_id, value, y[k])
                for m in range(P + N):
                    innovation.joint[k, m] = gains.update[step, k, m]
            linear_mean(gains.measurement[step], P, mean, expected)
            update_mean(mean, expected, y, (system.measurement.period, period), innovation, mean)
            log_density, squares, observed = innovation_statistics(innovation, y)
            monitor_innovations(monitor, inflation_log_ratio(squares, observed), False, every_lane)
        elif not math.isnan(tracks.sensor_gap[row]):
            monitor_innovations(monitor, broadcast(0.0), False, every_lane)
        monitor[ROWS_SEEN] += 0.0 if math.isnan(tracks.sensor_gap[row]) else 1.0
        checksum += _record_means(mean, starts, step, out.filtered.mean) + log_density
        for lane_id in range(WIDTH):
            out.log_likelihood[int(extract_lane(starts, lane_id)) + step] = extract_lane(log_density, lane_id)
        for i in range(N if len(gains.smoother) else 0):
            means[step, N + i] = mean[i]
    return checksum


@routine
def _smooth_means(
    period: Floats, tracks: Tracks, starts: Lanes, gains: Gains, mean: Tile, out: Results
) -> Lanes:
    """Take each lane's last filtered `mean` back through RTS steps, and record the smoothed means.

    Return their sum, which is finite only if they all are.
    """
    filtered, predicted, means, checksum = tile(1, N), tile(1, N), batched(gains.means), broadcast(0.0)
    for step in range(len(gains.update) - 1, -1, -1):
        checksum += _record_means(mean, starts, step, out.smoothed.mean)
        if step and tracks.gap[int(extract_lane(starts, 0)) + step] > 0:
            for i in range(N):
                filtered[i], predicted[i] = means[step - 1, N + i], means[step, i]
            rts_mean(filtered, predicted, gains.smoother[step], 0, period, mean, mean)
    return checksum


@inlined
def _record_means(mean: Tile, starts: Lanes, step: int, target: Floats) -> Lanes:
    """Write each lane's mean to its row of `target` (row, N), unless that is empty. Return the mean's sum."""
    total = broadcast(0.0)
    for i in range(N):
        total += mean[i]
    for lane_id in range(WIDTH if len(target) else 0):
        for i in range(N):
            target[int(extract_lane(starts, lane_id)) + step, i] = get_lane(mean, i, lane_id)
    return total
