"""Undoing a merge: what later rows say about a merged component, applied to each component that went into it.

A smoothed component q lies on a component c of the forward pass, and q / c is the likelihood of the later
rows. Along the principal axes of q, in coordinates where c is N(0, I) and q is N(u, s), that likelihood is
an observation u / g of g z, with g**2 = 1 - s and noise variance s. The ordinary update then applies it.

Merges on the way back can leave s near or above 1, which would place that observation absurdly far out.
So g is held up, and the variance that this takes out of q is put back afterwards.
"""

from gmmf.array_types import Floats
from gmmf.kernels.arithmetic import wrap
from gmmf.kernels.compiler.lanes import Lanes, absolute, any_lane, lane_range, select, sqrt
from gmmf.kernels.compiler.memory import Batched, batched, gather, tile
from gmmf.kernels.compiler.sizes import WIDTH, N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import (
    BACKWARD_AXES,
    BACKWARD_BASE,
    BACKWARD_CENTRE,
    BACKWARD_SHIFT,
    BACKWARD_VARIANCE,
    BACKWARD_WHITENED,
    MEAN,
    MEMBER_COUNT,
    MODE,
)
from gmmf.kernels.gaussian import (
    JOINT,
    condition,
    factorise_joint,
    maximum,
    neg_log_likelihood,
    new_innovation,
    new_prediction,
)
from gmmf.kernels.mixture import Gaussian, count, gather_gaussian, load_gaussian, new_gaussian
from gmmf.kernels.qr import triangularise, whiten
from gmmf.kernels.reduce.merging import regularise, resolution

_SWEEPS = 12


@routine
def find_backward_likelihoods(smoothed: Floats, merged: Floats, period: Floats) -> None:
    """For the smoothed components, each of which has its component of `merged` as its mode."""
    groups = (count(smoothed) + WIDTH - 1) // WIDTH
    for group in range(groups):
        _whiten_by_base(smoothed, group, merged)
    for _ in range(_SWEEPS):
        if not _sweep(batched(smoothed), groups):
            break
    for group in range(groups):
        _along_axes(batched(smoothed), group, period)


@inlined
def _whiten_by_base(smoothed: Floats, group: int, merged: Floats) -> None:
    q, c, vector, held = new_gaussian(), new_gaussian(), tile(1, N), batched(smoothed)
    live = lane_range(group * WIDTH) < count(smoothed)
    which = select(live, held[MODE, group], 0.0)
    shared = live & (gather(merged, MEMBER_COUNT, which) > 1.0)
    load_gaussian(smoothed, group * WIDTH, q)
    gather_gaussian(merged, which, c)
    for k in range(N):
        vector[k] = resolution(c, k)
    # In a direction that c is certain of, both now have the same variance, which tells nothing.
    regularise(c.factor, vector)
    regularise(q.factor, vector)
    for i in range(N):
        held[BACKWARD_CENTRE + i, group] = c.mean[i]
        for k in range(N):
            vector[k] = q.factor[i, k]
        whiten(c.factor, vector, N)
        for k in range(N):
            held[BACKWARD_BASE + i * N + k, group] = c.factor[i, k]
            held[BACKWARD_WHITENED + k * N + i, group] = select(shared, vector[k], 0.0)
            held[BACKWARD_AXES + k * N + i, group] = 1.0 if i == k else 0.0


@inlined
def _sweep(held: Batched, groups: int) -> bool:
    """One-sided Jacobi: rotate each pair of whitened columns, and the axes too. Return whether any turned.

    Each rotation waits for the one before, so the groups take turns.
    """
    turned = False
    for k in range(N):
        for j in range(k + 1, N):
            for group in range(groups):
                turned |= _rotate(held, group, k * N, j * N)
    return turned


@inlined
def _rotate(held: Batched, group: int, one: int, other: int) -> bool:
    first, second, both = 0.0, 0.0, 0.0
    for i in range(N):
        x, y = held[BACKWARD_WHITENED + one + i, group], held[BACKWARD_WHITENED + other + i, group]
        first, second, both = first + x * x, second + y * y, both + x * y
    turning = both * both > 1e-12 * first * second
    if not any_lane(turning):
        return False
    half = 0.5 * (second - first)
    tangent = select(half < 0.0, -both, both) / (absolute(half) + sqrt(half * half + both * both))
    tangent = select(turning, tangent, 0.0)
    cosine = 1.0 / sqrt(1.0 + tangent * tangent)
    for i in range(N):
        _turn(held, group, BACKWARD_WHITENED + one + i, BACKWARD_WHITENED + other + i, cosine, tangent)
        _turn(held, group, BACKWARD_AXES + one + i, BACKWARD_AXES + other + i, cosine, tangent)
    return True


@inlined
def _turn(held: Batched, group: int, one: int, other: int, cosine: Lanes, tangent: Lanes) -> None:
    x, y = held[one, group], held[other, group]
    held[one, group], held[other, group] = cosine * (x - tangent * y), cosine * (y + tangent * x)


@inlined
def _along_axes(held: Batched, group: int, period: Floats) -> None:
    vector = tile(1, N)
    for k in range(N):
        shift, variance = 0.0, 0.0
        for i in range(N - 1, -1, -1):
            rest, whitened = (
                held[BACKWARD_AXES + k * N + i, group],
                held[BACKWARD_WHITENED + k * N + i, group],
            )
            for j in range(i + 1, N):
                rest -= held[BACKWARD_BASE + i * N + j, group] * vector[j]
            vector[i] = held[BACKWARD_AXES + k * N + i, group] = rest / held[BACKWARD_BASE + i * N + i, group]
            shift += vector[i] * wrap(held[MEAN + i, group] - held[BACKWARD_CENTRE + i, group], period[i])
            variance += whitened * whitened
        held[BACKWARD_SHIFT + k, group], held[BACKWARD_VARIANCE + k, group] = shift, variance


@routine
def apply_backward_likelihood(
    smoothed: Floats, which: Lanes, period: Floats, before: Gaussian, after: Gaussian
) -> Lanes:
    """Condition `before` on some components' likelihood. Return its log density, less a constant."""
    prediction, innovation = new_prediction(), new_innovation()
    axis, offset, stack = tile(1, N), tile(1, N), tile(JOINT, N)
    for i in range(N):
        offset[i] = wrap(before.mean[i] - gather(smoothed, BACKWARD_CENTRE + i, which), period[i])
    for k in range(N):
        shift, variance = (
            gather(smoothed, BACKWARD_SHIFT + k, which),
            gather(smoothed, BACKWARD_VARIANCE + k, which),
        )
        strength = maximum(1.0 - variance, shift * shift / (4.0 + 2.0 * shift * shift) + 1e-15)
        noise = select(strength > 1.0 - variance, 1.0 - strength, maximum(variance, 1e-40))
        gain, position, width = sqrt(strength), 0.0, 0.0
        for i in range(N):
            axis[i] = gather(smoothed, BACKWARD_AXES + k * N + i, which)
            position += axis[i] * offset[i]
        for i in range(N):
            slope = 0.0
            for m in range(i, N):
                slope += before.factor[i, m] * axis[m]
            axis[i] = slope
            width += slope * slope
            prediction.slope[i, k] = gain * slope
            prediction.noise[i, k] = sqrt(noise) if i == k else 0.0
        innovation.whitened[k] = shift / gain - gain * position
        # What goes back lies within this component, and is no wider than it would be on c.
        back = sqrt(maximum(variance - noise, 0.0) / (maximum(width, 1e-30) * maximum(width, 1.0)))
        for m in range(N):
            total = 0.0
            for i in range(m + 1):
                total += axis[i] * before.factor[i, m]
            stack[k, m] = back * total
    factorise_joint(before, prediction, N, innovation.joint)
    condition(before, innovation.joint, N, innovation.whitened, after)
    log_density = 0.0
    for k in range(N):
        log_density -= neg_log_likelihood(innovation, k)
        for m in range(N):
            stack[N + k, m] = after.factor[k, m]
    triangularise(stack, after.factor, N, N, 1, 0.0)
    return log_density
