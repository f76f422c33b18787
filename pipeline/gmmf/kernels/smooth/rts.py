"""Undoing a time update: the Rauch-Tung-Striebel step, in square-root form.

With [[R11, R12], [0, R22]] the factor of the next state and this one together, this one given the next is
N(m + G'(next - predicted), R22'R22), where R11 G = R12. A singular R11 leaves rows of zeros in G.
"""

from gmmf.kernels.compiler.lanes import Lanes, numbered, select
from gmmf.kernels.compiler.memory import gather, store, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import MEAN, NOISE_COMPONENT, RTS_FACTOR, RTS_GAIN, RTS_MEAN
from gmmf.kernels.filter.linearisation import linearise
from gmmf.kernels.gaussian import JOINT, factorise_joint, new_prediction
from gmmf.kernels.mixture import Gaussian, count, new_gaussian, read
from gmmf.kernels.qr import triangularise, wrapped
from gmmf.kernels.structures import CompiledNoise, Floats


@routine
def find_gains(noise: CompiledNoise, sigma_points: bool, source: Floats, propagated: Floats) -> None:
    """For each component that `predict` made from `source`."""
    before, prediction, joint = new_gaussian(), new_prediction(), tile(JOINT, JOINT)
    for start in range(0, count(propagated), count(source)):
        for at in range(0, count(source), WIDTH):
            read(source, at, before)
            linearise(
                noise,
                int(propagated[NOISE_COMPONENT, start]),
                N,
                sigma_points,
                numbered(0) < 0.0,
                before,
                prediction,
            )
            factorise_joint(before, prediction, N, joint)
            for k in range(N):
                store(propagated, RTS_MEAN + k, start + at, before.mean[k])
                for i in range(N - 1, -1, -1):
                    rest = joint[i, N + k]
                    for j in range(i + 1, N):
                        rest -= joint[i, j] * joint[j, N + k]
                    joint[i, N + k] = select(joint[i, i] == 0.0, 0.0, rest / joint[i, i])
                    store(propagated, RTS_GAIN + i * N + k, start + at, joint[i, N + k])
                    store(propagated, RTS_FACTOR + i * N + k, start + at, joint[N + i, N + k])


@inlined
def step_back(propagated: Floats, which: Lanes, period: Floats, x: Gaussian) -> None:
    """Take `x`, which lies on some of the `propagated` components, back to the row before."""
    stack, change, gain = tile(JOINT, N), tile(1, N), tile(1, N)
    for i in range(N):
        change[i] = wrapped(x.mean[i] - gather(propagated, MEAN + i, which), period[i])
    for k in range(N):
        mean = gather(propagated, RTS_MEAN + k, which)
        for i in range(N):
            gain[i] = gather(propagated, RTS_GAIN + i * N + k, which)
            mean += gain[i] * change[i]
        x.mean[k] = mean
        for i in range(N):
            total = 0.0
            for m in range(i, N):
                total += x.factor[i, m] * gain[m]
            stack[i, k] = total
            stack[N + i, k] = gather(propagated, RTS_FACTOR + i * N + k, which) if k >= i else 0.0
    triangularise(stack, x.factor, N, N, 1, 0.0)
