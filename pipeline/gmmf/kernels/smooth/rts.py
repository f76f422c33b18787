"""The Rauch-Tung-Striebel (RTS) step, which takes a smoothed Gaussian back through a time update.

Let [[R11, R12], [0, R22]] be the factor of the joint covariance of the next state and the current one, with
blocks of shape (N, N). Given the next state, the current one is N(m + G'(next - predicted), R22'R22), where
m is its filtered mean and the gain G solves R11 G = R12. A singular R11 leaves rows of zeros in G.
"""

from typing import NamedTuple

from gmmf.kernels.arithmetic import wrap
from gmmf.kernels.compiler.lanes import Lanes, Tile, lane_range, select
from gmmf.kernels.compiler.memory import gather, store, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import in_callers_frame, inlined, routine
from gmmf.kernels.fields import MEAN, NOISE_COMPONENT, RTS_FACTOR, RTS_GAIN, RTS_MEAN
from gmmf.kernels.filter.linearisation import linearise
from gmmf.kernels.gaussian import JOINT, Prediction, factorise_joint, new_prediction
from gmmf.kernels.mixture import Gaussian, count, load_gaussian, new_gaussian
from gmmf.kernels.qr import triangularise
from gmmf.kernels.structures import CompiledNoise, Floats


class BackwardTransition(NamedTuple):
    """The distribution of the current state given the next, for one component in each lane."""

    filtered_mean: Tile
    """m, of shape (N,)."""
    predicted_mean: Tile
    joint: Tile
    """The joint factor, with G in place of R12."""


@in_callers_frame
def new_backward_transition() -> BackwardTransition:
    """Allocate an unset `BackwardTransition` on the caller's stack."""
    return BackwardTransition(tile(1, N), tile(1, N), tile(JOINT, JOINT))


@inlined
def find_rts_gain(filtered: Gaussian, prediction: Prediction, joint: Tile) -> None:
    """Compute the RTS smoother's gain G, for a `filtered` component and its `prediction` of the next state.

    `joint` is set to [[R11, G], [0, R22]]. R11 is the factor of the next state's covariance, and R22 that of
    the current state's given the next.
    """
    factorise_joint(filtered, prediction, N, joint)
    # Back substitution goes row by row, since the columns do not depend on each other and can overlap.
    for i in range(N - 1, -1, -1):
        for j in range(N):
            if j > i:
                entry = joint[i, j]
                for k in range(N):
                    joint[i, N + k] -= entry * joint[j, N + k]
        for k in range(N):
            joint[i, N + k] = select(joint[i, i] == 0.0, 0.0, joint[i, N + k] / joint[i, i])


@inlined
def rts_step(transition: BackwardTransition, period: Floats, later: Gaussian, earlier: Gaussian) -> None:
    """Set `earlier` to the smoothed Gaussian of the row before that of `later`. They may be the same tiles.

    `transition` has the filtered mean m, the gain G, and the factor R22 of the earlier state's covariance
    given the later. If `later` has mean x and factor U, the result has mean m + G'(x - predicted), with its
    angles wrapped, and its factor is the R of the QR of [U G; R22].
    """
    stack, joint = tile(JOINT, N), transition.joint
    rts_mean(transition.filtered_mean, transition.predicted_mean, joint, N, period, later.mean, earlier.mean)
    for i in range(N):
        for k in range(N):
            stack[i, k], stack[N + i, k] = 0.0, joint[N + i, N + k] if k >= i else 0.0
        for m in range(N):
            if m >= i:
                entry = later.factor[i, m]
                for k in range(N):
                    stack[i, k] += entry * joint[m, N + k]
    triangularise(stack, earlier.factor, N, N, 1, 0.0)


@inlined
def rts_mean(
    filtered: Tile, predicted: Tile, gain: Tile, column: int, period: Floats, later: Tile, earlier: Tile
) -> None:
    """Compute the mean of an RTS step: earlier = filtered + G'(later - predicted), with angles wrapped.

    The means have shape (N,), and G is `gain[:N, column:column + N]`. `earlier` may be `later` itself.
    """
    change = tile(1, N)
    for i in range(N):
        change[i] = wrap(later[i] - predicted[i], period[i])
    for k in range(N):
        mean = filtered[k]
        for i in range(N):
            mean += gain[i, column + k] * change[i]
        earlier[k] = mean
    # Wrapping in the loop above would put branches between its sums, which is slower.
    for k in range(N):
        earlier[k] = wrap(earlier[k], period[k])


@routine
def store_transitions(noise: CompiledNoise, sigma_points: bool, source: Floats, propagated: Floats) -> None:
    """Store what an RTS step needs in each component that the time update made from `source`.

    That is the filtered mean, the gain, and the factor of the earlier state's covariance given the later.
    `noise` is the process, which is linearised again just as in the filter, by `sigma_points` or its
    Jacobian.
    """
    filtered, prediction, joint = new_gaussian(), new_prediction(), tile(JOINT, JOINT)
    for offset in range(0, count(propagated), count(source)):
        j = int(propagated[NOISE_COMPONENT, offset])
        for start in range(0, count(source), WIDTH):
            load_gaussian(source, start, filtered)
            linearise(noise, j, N, sigma_points, lane_range(0) < 0.0, filtered, prediction)
            find_rts_gain(filtered, prediction, joint)
            for k in range(N):
                store(propagated, RTS_MEAN + k, offset + start, filtered.mean[k])
                for i in range(N):
                    store(propagated, RTS_GAIN + i * N + k, offset + start, joint[i, N + k])
                    store(propagated, RTS_FACTOR + i * N + k, offset + start, joint[N + i, N + k])


@inlined
def gather_transitions(propagated: Floats, indices: Lanes, transition: BackwardTransition) -> None:
    """Load into each lane of `transition` the RTS step's means, gain and factor for one component.

    `indices` picks each lane's component of `propagated`, in which `store_transitions` stored them.
    """
    for k in range(N):
        transition.filtered_mean[k] = gather(propagated, RTS_MEAN + k, indices)
        transition.predicted_mean[k] = gather(propagated, MEAN + k, indices)
        for i in range(N):
            transition.joint[i, N + k] = gather(propagated, RTS_GAIN + i * N + k, indices)
            if k >= i:
                transition.joint[N + i, N + k] = gather(propagated, RTS_FACTOR + i * N + k, indices)
