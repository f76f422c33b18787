"""Smoothing through a merge: the likelihood of the later rows, applied to each component that was merged.

A smoothed component q is attached to a component c of the forward pass, and the ratio of their densities
q / c is the likelihood of the later rows. Take coordinates z in which c is N(0, I) and q is N(u, diag(s)).
Along each axis, that likelihood is then an observation u / g of g z, with g**2 = 1 - s and noise variance s,
which the ordinary Kalman update can apply.

Merges in the backward pass can leave s near or above 1, which would place that observation absurdly far out.
So g has a lower bound, and the variance that this removes from q is added back after the update.

The results are kept in the BACKWARD fields of the smoothed mixture. A group is WIDTH consecutive components.
"""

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
from gmmf.kernels.reduce.merging import negligible_std, regularise
from gmmf.kernels.structures import Floats

_MAX_SWEEPS = 12


@routine
def find_backward_likelihoods(smoothed: Floats, merged: Floats, period: Floats) -> None:
    """Find the later rows' likelihood q / c for each component q of `smoothed`, and store it in q's fields.

    c is the filter's component to which q is attached: the one of `merged` that q's MODE indexes. The ratio
    is stored as axes along which c is N(0, I) and q is N(u, diag(s)), with u and s. They come from the
    singular value decomposition of q's factor whitened by c's, by one-sided Jacobi rotations.
    """
    groups = (count(smoothed) + WIDTH - 1) // WIDTH
    for group in range(groups):
        _whiten_by_forward(smoothed, group, merged)
    for _ in range(_MAX_SWEEPS):
        if not _jacobi_sweep(batched(smoothed), groups):
            break
    for group in range(groups):
        _project_on_axes(batched(smoothed), group, period)


@inlined
def _whiten_by_forward(smoothed: Floats, group: int, merged: Floats) -> None:
    """Whiten the factor of each smoothed component q in a `group` by that of its filter component c.

    c is in `merged`. This stores c's mean and factor, W = U_q inv(U_c), and the starting axes V = I of a
    singular value decomposition. W and V have shape (N, N), and are stored by columns. W is zero where c was
    not made by a merge, so that those lanes cause no rotations.
    """
    q, c, vector, fields = new_gaussian(), new_gaussian(), tile(1, N), batched(smoothed)
    live = lane_range(group * WIDTH) < count(smoothed)
    indices = select(live, fields[MODE, group], 0.0)
    was_merged = live & (gather(merged, MEMBER_COUNT, indices) > 1.0)
    load_gaussian(smoothed, group * WIDTH, q)
    gather_gaussian(merged, indices, c)
    for k in range(N):
        vector[k] = negligible_std(c, k)
    # In a direction in which c is certain, both now have the same variance, so the likelihood is flat.
    regularise(c.factor, vector)
    regularise(q.factor, vector)
    for i in range(N):
        fields[BACKWARD_CENTRE + i, group] = c.mean[i]
        for k in range(N):
            vector[k] = q.factor[i, k]
        whiten(c.factor, vector, N)
        for k in range(N):
            fields[BACKWARD_BASE + i * N + k, group] = c.factor[i, k]
            fields[BACKWARD_WHITENED + k * N + i, group] = select(was_merged, vector[k], 0.0)
            fields[BACKWARD_AXES + k * N + i, group] = 1.0 if i == k else 0.0


@inlined
def _jacobi_sweep(fields: Batched, groups: int) -> bool:
    """Make one sweep of a Jacobi singular value decomposition of each smoothed component's whitened factor.

    Each pair of its columns is made orthogonal in turn. Return whether any pair needed a rotation. Each
    rotation depends on the one before, so the groups are interleaved to keep the processor busy.
    """
    rotated = False
    for k in range(N):
        for j in range(k + 1, N):
            for group in range(groups):
                rotated |= _orthogonalise_columns(fields, group, k * N, j * N)
    return rotated


@inlined
def _orthogonalise_columns(fields: Batched, group: int, left: int, right: int) -> bool:
    """Apply the Jacobi rotation that makes two columns of a group's whitened factors orthogonal.

    The axes of the decomposition rotate too. `left` and `right` are the columns' offsets. Return False if
    they were orthogonal already in every lane.
    """
    xx, yy, xy = 0.0, 0.0, 0.0
    for i in range(N):
        x, y = fields[BACKWARD_WHITENED + left + i, group], fields[BACKWARD_WHITENED + right + i, group]
        xx, yy, xy = xx + x * x, yy + y * y, xy + x * y
    oblique = xy * xy > 1e-12 * xx * yy
    if not any_lane(oblique):
        return False
    half = 0.5 * (yy - xx)
    tangent = select(half < 0.0, -xy, xy) / (absolute(half) + sqrt(half * half + xy * xy))
    tangent = select(oblique, tangent, 0.0)
    cosine = 1.0 / sqrt(1.0 + tangent * tangent)
    for i in range(N):
        _rotate(fields, group, BACKWARD_WHITENED + left + i, BACKWARD_WHITENED + right + i, cosine, tangent)
        _rotate(fields, group, BACKWARD_AXES + left + i, BACKWARD_AXES + right + i, cosine, tangent)
    return True


@inlined
def _rotate(fields: Batched, group: int, left: int, right: int, cosine: Lanes, tangent: Lanes) -> None:
    """Rotate the values (x, y) of two fields of a group by the angle that has this cosine and tangent."""
    x, y = fields[left, group], fields[right, group]
    fields[left, group], fields[right, group] = cosine * (x - tangent * y), cosine * (y + tangent * x)


@inlined
def _project_on_axes(fields: Batched, group: int, period: Floats) -> None:
    """Store each smoothed component's mean u and variance s along the axes that the Jacobi rotations found.

    With q that component and c its filter component, each axis v is replaced by a = inv(U_c) v, along which c
    has unit variance. Then u = a'(m_q - m_c), and s is the squared length of that column of q's whitened
    factor.
    """
    axis = tile(1, N)
    for k in range(N):
        shift, variance = 0.0, 0.0
        for i in range(N - 1, -1, -1):
            cell = BACKWARD_AXES + k * N + i
            residual, whitened = fields[cell, group], fields[BACKWARD_WHITENED + k * N + i, group]
            for j in range(i + 1, N):
                residual -= fields[BACKWARD_BASE + i * N + j, group] * axis[j]
            axis[i] = fields[cell, group] = residual / fields[BACKWARD_BASE + i * N + i, group]
            shift += axis[i] * wrap(fields[MEAN + i, group] - fields[BACKWARD_CENTRE + i, group], period[i])
            variance += whitened * whitened
        fields[BACKWARD_SHIFT + k, group], fields[BACKWARD_VARIANCE + k, group] = shift, variance


@routine
def apply_backward_likelihood(
    smoothed: Floats, indices: Lanes, period: Floats, member: Gaussian, updated: Gaussian
) -> Lanes:
    """Set `updated` to `member`, one of the components that the filter merged, conditioned on the later rows.

    Their likelihood is the smoothed component that each lane of `indices` picks, over the merged one.
    `find_backward_likelihoods` must have run on `smoothed`. Return the log of the likelihood's integral over
    `member`, up to a constant that is the same for all the members of that merge.
    """
    prediction, innovation = new_prediction(), new_innovation()
    axis, offset, stack = tile(1, N), tile(1, N), tile(JOINT, N)
    for i in range(N):
        offset[i] = wrap(member.mean[i] - gather(smoothed, BACKWARD_CENTRE + i, indices), period[i])
    for k in range(N):
        shift = gather(smoothed, BACKWARD_SHIFT + k, indices)
        variance = gather(smoothed, BACKWARD_VARIANCE + k, indices)
        gain_squared = maximum(1.0 - variance, shift * shift / (4.0 + 2.0 * shift * shift) + 1e-15)
        noise = select(gain_squared > 1.0 - variance, 1.0 - gain_squared, maximum(variance, 1e-40))
        # The mean and the variance of the member along this axis.
        gain, z_mean, z_variance = sqrt(gain_squared), 0.0, 0.0
        for i in range(N):
            axis[i] = gather(smoothed, BACKWARD_AXES + k * N + i, indices)
            z_mean += axis[i] * offset[i]
        for i in range(N):
            slope = 0.0
            for m in range(i, N):
                slope += member.factor[i, m] * axis[m]
            axis[i] = slope
            z_variance += slope * slope
            prediction.slope[i, k] = gain * slope
            prediction.noise[i, k] = sqrt(noise) if i == k else 0.0
        innovation.whitened[k] = shift / gain - gain * z_mean
        # The variance that is added back lies within the member's span, and is no more than it would be on c.
        restored = sqrt(
            maximum(variance - noise, 0.0) / (maximum(z_variance, 1e-30) * maximum(z_variance, 1.0))
        )
        for m in range(N):
            total = 0.0
            for i in range(m + 1):
                total += axis[i] * member.factor[i, m]
            stack[k, m] = restored * total
    factorise_joint(member, prediction, N, innovation.joint)
    condition(member, innovation.joint, N, innovation.whitened, updated)
    log_density = 0.0
    for k in range(N):
        log_density -= neg_log_likelihood(innovation, k)
        for m in range(N):
            stack[N + k, m] = updated.factor[k, m]
    triangularise(stack, updated.factor, N, N, 1, 0.0)
    return log_density
