"""Undoing a time update: the Rauch-Tung-Striebel step, in square-root form.

With [[R11, R12], [0, R22]] the factor of the next state and this one together, this one given the next is
N(m + G'(next - predicted), R22'R22), where R11 G = R12. A singular R11 leaves rows of zeros in G.
"""

from typing import NamedTuple

from gmmf.array_types import Floats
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
from gmmf.kernels.structures import CompiledNoise


class Reversal(NamedTuple):
    """m and the predicted mean; and the joint factor, with G in place of R12."""

    mean: Tile
    predicted: Tile
    joint: Tile


@in_callers_frame
def new_reversal() -> Reversal:
    return Reversal(tile(1, N), tile(1, N), tile(JOINT, JOINT))


@inlined
def reverse(before: Gaussian, prediction: Prediction, joint: Tile) -> None:
    factorise_joint(before, prediction, N, joint)
    # Row by row, since the columns do not wait for each other.
    for i in range(N - 1, -1, -1):
        for j in range(N):
            if j > i:
                entry = joint[i, j]
                for k in range(N):
                    joint[i, N + k] -= entry * joint[j, N + k]
        for k in range(N):
            joint[i, N + k] = select(joint[i, i] == 0.0, 0.0, joint[i, N + k] / joint[i, i])


@inlined
def step_back(reversal: Reversal, period: Floats, x: Gaussian, earlier: Gaussian) -> None:
    """Take `x` back to the row before. `earlier` may be `x` itself."""
    stack, joint = tile(JOINT, N), reversal.joint
    mean_back(reversal.mean, reversal.predicted, joint, N, period, x.mean, earlier.mean)
    for i in range(N):
        for k in range(N):
            stack[i, k], stack[N + i, k] = 0.0, joint[N + i, N + k] if k >= i else 0.0
        for m in range(N):
            if m >= i:
                entry = x.factor[i, m]
                for k in range(N):
                    stack[i, k] += entry * joint[m, N + k]
    triangularise(stack, earlier.factor, N, N, 1, 0.0)


@inlined
def mean_back(
    filtered: Tile, predicted: Tile, gain: Tile, column: int, period: Floats, x: Tile, earlier: Tile
) -> None:
    """What that does to the mean. G is in `gain`, from that `column` on."""
    change = tile(1, N)
    for i in range(N):
        change[i] = wrap(x[i] - predicted[i], period[i])
    for k in range(N):
        mean = filtered[k]
        for i in range(N):
            mean += gain[i, column + k] * change[i]
        earlier[k] = mean


@routine
def find_gains(noise: CompiledNoise, sigma_points: bool, source: Floats, propagated: Floats) -> None:
    """For each component that `predict` made from `source`."""
    before, prediction, joint = new_gaussian(), new_prediction(), tile(JOINT, JOINT)
    for start in range(0, count(propagated), count(source)):
        j = int(propagated[NOISE_COMPONENT, start])
        for at in range(0, count(source), WIDTH):
            load_gaussian(source, at, before)
            linearise(noise, j, N, sigma_points, lane_range(0) < 0.0, before, prediction)
            reverse(before, prediction, joint)
            for k in range(N):
                store(propagated, RTS_MEAN + k, start + at, before.mean[k])
                for i in range(N):
                    store(propagated, RTS_GAIN + i * N + k, start + at, joint[i, N + k])
                    store(propagated, RTS_FACTOR + i * N + k, start + at, joint[N + i, N + k])


@inlined
def read_reversals(propagated: Floats, which: Lanes, reversal: Reversal) -> None:
    """What `find_gains` left."""
    for k in range(N):
        reversal.mean[k] = gather(propagated, RTS_MEAN + k, which)
        reversal.predicted[k] = gather(propagated, MEAN + k, which)
        for i in range(N):
            reversal.joint[i, N + k] = gather(propagated, RTS_GAIN + i * N + k, which)
            if k >= i:
                reversal.joint[N + i, N + k] = gather(propagated, RTS_FACTOR + i * N + k, which)
