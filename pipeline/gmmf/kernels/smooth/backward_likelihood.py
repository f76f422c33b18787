"""Undoing a merge: what later rows say about a merged component, applied to each component that went into it.

A smoothed component q lies on a component c of the forward pass, and q / c is the likelihood of the later
rows. Along the principal axes of q, in coordinates where c is N(0, I) and q is N(u, s), that likelihood is
an observation u / g of g z, with g**2 = 1 - s and noise variance s. The ordinary update then applies it.

Merges on the way back can leave s near or above 1, which would place that observation absurdly far out.
So g is held up, and the variance that this takes out of q is put back afterwards.
"""

from gmmf.kernels.arithmetic import wrapped
from gmmf.kernels.compiler.lanes import Lanes, Mask, Tile, magnitude, select, some, sqrt
from gmmf.kernels.compiler.memory import gather, load, store, tile
from gmmf.kernels.compiler.sizes import N
from gmmf.kernels.compiler.translation import inlined, routine
from gmmf.kernels.fields import BACKWARD_AXES, BACKWARD_CENTRE, BACKWARD_SHIFT, BACKWARD_VARIANCE, MODE
from gmmf.kernels.gaussian import (
    JOINT,
    condition,
    factorise_joint,
    larger,
    new_innovation,
    new_prediction,
    surprise,
)
from gmmf.kernels.mixture import Gaussian, new_gaussian, read, read_each
from gmmf.kernels.qr import triangularise, whiten
from gmmf.kernels.reduce.merging import regularise, resolution
from gmmf.kernels.structures import Floats

_SWEEPS = 12


@routine
def find_backward_likelihood(smoothed: Floats, at: int, live: Mask, merged: Floats, period: Floats) -> None:
    """For the smoothed components from `at` on, each of which has its component of `merged` as its mode."""
    q, c, tiny = new_gaussian(), new_gaussian(), tile(1, N)
    read(smoothed, at, q)
    read_each(merged, select(live, load(smoothed, MODE, at), 0.0), c)
    for k in range(N):
        tiny[k] = resolution(c, k)
    # In a direction that c is certain of, both now have the same variance, which tells nothing.
    regularise(c.factor, tiny)
    regularise(q.factor, tiny)
    whitened, axes, vector = tile(N, N), tile(N, N), tile(1, N)
    for i in range(N):
        for k in range(N):
            vector[k] = q.factor[i, k]
        whiten(c.factor, vector, N)
        for k in range(N):
            whitened[i, k] = vector[k]
    _principal_axes(whitened, live, axes)
    for k in range(N):
        shift, variance = 0.0, 0.0
        for i in range(N - 1, -1, -1):
            rest = axes[i, k]
            for j in range(i + 1, N):
                rest -= c.factor[i, j] * vector[j]
            vector[i] = rest / c.factor[i, i]
            store(smoothed, BACKWARD_AXES + k * N + i, at, vector[i])
            shift += vector[i] * wrapped(q.mean[i] - c.mean[i], period[i])
            variance += whitened[i, k] * whitened[i, k]
        store(smoothed, BACKWARD_CENTRE + k, at, c.mean[k])
        store(smoothed, BACKWARD_SHIFT + k, at, shift)
        store(smoothed, BACKWARD_VARIANCE + k, at, variance)


@inlined
def _principal_axes(a: Tile, live: Mask, axes: Tile) -> None:
    """One-sided Jacobi: rotate the columns of `a` until they are orthogonal, and gather the rotations."""
    for i in range(N):
        for k in range(N):
            axes[i, k] = 1.0 if i == k else 0.0
    for _ in range(_SWEEPS):
        settled = True
        for k in range(N):
            for j in range(k + 1, N):
                first, second, both = 0.0, 0.0, 0.0
                for i in range(N):
                    first += a[i, k] * a[i, k]
                    second += a[i, j] * a[i, j]
                    both += a[i, k] * a[i, j]
                turning = live & (both * both > 1e-12 * first * second)
                if not some(turning):
                    continue
                settled = False
                half = 0.5 * (second - first)
                tangent = select(half < 0.0, -both, both) / (
                    magnitude(half) + sqrt(half * half + both * both)
                )
                tangent = select(turning, tangent, 0.0)
                cosine = 1.0 / sqrt(1.0 + tangent * tangent)
                for i in range(N):
                    a[i, k], a[i, j] = _rotated(a[i, k], a[i, j], cosine, tangent)
                    axes[i, k], axes[i, j] = _rotated(axes[i, k], axes[i, j], cosine, tangent)
        if settled:
            return


@inlined
def _rotated(x: Lanes, y: Lanes, cosine: Lanes, tangent: Lanes) -> tuple[Lanes, Lanes]:
    return cosine * (x - tangent * y), cosine * (y + tangent * x)


@routine
def apply_backward_likelihood(
    smoothed: Floats, which: Lanes, period: Floats, before: Gaussian, after: Gaussian
) -> Lanes:
    """Condition `before` on some components' likelihood. Return its log density, less a constant."""
    prediction, innovation = new_prediction(), new_innovation()
    axis, offset, stack = tile(1, N), tile(1, N), tile(JOINT, N)
    for i in range(N):
        offset[i] = wrapped(before.mean[i] - gather(smoothed, BACKWARD_CENTRE + i, which), period[i])
    for k in range(N):
        shift, variance = (
            gather(smoothed, BACKWARD_SHIFT + k, which),
            gather(smoothed, BACKWARD_VARIANCE + k, which),
        )
        strength = larger(1.0 - variance, shift * shift / (4.0 + 2.0 * shift * shift) + 1e-15)
        noise = select(strength > 1.0 - variance, 1.0 - strength, larger(variance, 1e-40))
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
        back = sqrt(larger(variance - noise, 0.0) / (larger(width, 1e-30) * larger(width, 1.0)))
        for m in range(N):
            total = 0.0
            for i in range(m + 1):
                total += axis[i] * before.factor[i, m]
            stack[k, m] = back * total
    factorise_joint(before, prediction, N, innovation.joint)
    condition(before, innovation.joint, N, innovation.whitened, after)
    log_density = 0.0
    for k in range(N):
        log_density -= surprise(innovation, k)
        for m in range(N):
            stack[N + k, m] = after.factor[k, m]
    triangularise(stack, after.factor, N, N, 1, 0.0)
    return log_density
