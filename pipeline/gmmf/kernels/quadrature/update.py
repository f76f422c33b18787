"""The measurement update by moment matching, as in assumed density filtering.

The likelihood is a product of factors. Each component is multiplied by each factor in turn, and replaced by
the Gaussian with the product's mass, mean and covariance. A factor depends on the state only through a few
linear predictors, so the integral is over those directions alone (`nodes`), and the others follow linearly. A
product that is far from normal, such as one with two peaks, becomes several subcomponents (`mixture_fit`).
"""

import math

from gmmf.kernels.arithmetic import square, wrap
from gmmf.kernels.compiler.memory import call_native, get_lane, scalar_tile, tile
from gmmf.kernels.compiler.sizes import N, P
from gmmf.kernels.compiler.translation import inlined, integrating, routine
from gmmf.kernels.fields import (
    FACTOR,
    FIELDS,
    HEADER,
    INNOVATION,
    LOG_WEIGHT,
    MEAN,
    PRIOR_WEIGHT,
    UNRESOLVED,
    WEIGHT,
)
from gmmf.kernels.gaussian import JOINT
from gmmf.kernels.limits import SUBCOMPONENTS
from gmmf.kernels.qr import triangularise
from gmmf.kernels.quadrature.mixture_fit import fit_mixture
from gmmf.kernels.quadrature.multivariate import NODE_VARIANCE, integrate_multivariate, load_rule
from gmmf.kernels.quadrature.nodes import (
    POSTERIOR,
    Frame,
    NodeGaussian,
    Nodes,
    divergence_from_normal,
    evaluate_nodes,
    find_frame,
    match_moments,
    new_frame,
    new_node_gaussian,
    new_nodes,
)
from gmmf.kernels.quadrature.univariate import integrate_univariate
from gmmf.kernels.structures import CDF, COLUMN, DEVIANCE, LOG_DENSITY, CompiledNoise, Floats, Quadrature

_MIN_IMPORTANCE = 0.05
"""A component's errors count as if it were at least this heavy, since the row may yet favour it."""
_TOLERANCE_FRACTION = 0.25
"""Of the tolerance for a linearisation. It is stricter because errors of skewness add up from row to row."""
_CDF_NODES = 256


@integrating
def update_by_quadrature(
    noise: CompiledNoise,
    j: int,
    quadrature: Quadrature,
    tolerance: float,
    target: Floats,
    start: int,
    stop: int,
) -> int:
    """Update components `start:stop` of `target` in place, by the likelihood of measurement component j.

    Their WEIGHT fields hold log weights, to which the log integrals are added. Factors of missing values are
    skipped. A component whose divergence from normal is too great for `tolerance` is split, while there is
    space. Return the new `stop`, which includes the subcomponents that were appended.
    """
    frame, nodes, fit = new_frame(), new_nodes(), new_node_gaussian()
    capacity, outputs = stop + noise.extra_components, noise.prepared_outputs[0]
    for factor in range(noise.first_factor[j], noise.first_factor[j + 1]):
        column = noise.factors[factor, COLUMN]  # Negative for a factor that is not tied to one observation.
        if not (outputs if column < 0 else outputs >> column & 1):
            continue
        for c in range(start, stop):
            if target[WEIGHT, c] == -math.inf:
                continue
            rank = find_frame(noise, factor, target, c, frame)
            if column >= 0:
                target[LOG_WEIGHT + column, c] = target[WEIGHT, c]
                if noise.factors[factor, CDF]:
                    target[INNOVATION + column, c] = _mean_cdf(noise, factor, quadrature, frame, rank, nodes)
            size, log_integral, resolved = _integrate(noise, factor, quadrature, frame, rank, nodes, fit)
            importance = max(target[PRIOR_WEIGHT, c], _MIN_IMPORTANCE)
            if not resolved and importance > _MIN_IMPORTANCE:
                target[HEADER, UNRESOLVED] = 1.0
            target[WEIGHT, c] += log_integral
            if size == 0:
                continue
            match_moments(nodes, size, rank, POSTERIOR, 0.0 if resolved else NODE_VARIANCE, fit)
            divergence = divergence_from_normal(nodes, size, rank, fit) if rank else 0.0
            has_space = stop + SUBCOMPONENTS - 1 <= capacity
            if has_space and importance * divergence > square(_TOLERANCE_FRACTION * tolerance):
                jitter = 1e-10 * square(fit.factor[0, 0]) if rank == 1 else NODE_VARIANCE
                number = fit_mixture(nodes, size, rank, jitter, fit, divergence)
                stop = _split(noise, factor, frame, rank, nodes, size, number, jitter, target, c, stop)
            else:
                _set_moments(noise, factor, frame, rank, fit, target, c)
    return stop


@inlined
def _integrate(
    noise: CompiledNoise,
    factor: int,
    quadrature: Quadrature,
    frame: Frame,
    rank: int,
    nodes: Nodes,
    fit: NodeGaussian,
) -> tuple[int, float, bool]:
    """Integrate one factor of the likelihood over a component, by the method that suits the frame's rank.

    Return the number of nodes, the log of the integral, and whether the nodes resolve the posterior. At rank
    0 the factor is constant over the component, and one node is enough.
    """
    if rank > 1:
        return integrate_multivariate(noise, factor, quadrature, frame, rank, nodes, fit)
    if rank == 1:
        size, log_integral = integrate_univariate(noise, factor, frame, nodes, fit)
        return size, log_integral, True
    evaluate_nodes(noise, factor, LOG_DENSITY, frame, 0, nodes, 0, 1)
    nodes.weight[POSTERIOR, 0] = 1.0
    return 1, nodes.value[0], True


@routine
def _split(
    noise: CompiledNoise,
    factor: int,
    frame: Frame,
    rank: int,
    nodes: Nodes,
    size: int,
    number: int,
    jitter: float,
    target: Floats,
    c: int,
    stop: int,
) -> int:
    """Replace component c of `target` by the `number` subcomponents that `fit_mixture` left in the nodes.

    Those that have any weight are appended at `stop`, and the last then moves into c. Return the new `stop`.
    """
    fit, old_stop = new_node_gaussian(), stop
    for m in range(number):
        fraction = match_moments(nodes, size, rank, m, jitter, fit)
        if fraction > 0:
            for field in range(WEIGHT, FIELDS):
                target[field, stop] = target[field, c]
            target[WEIGHT, stop] += math.log(fraction)
            target[PRIOR_WEIGHT, stop] *= fraction
            for k in range(P):
                target[LOG_WEIGHT + k, stop] += math.log(fraction)
            _set_moments(noise, factor, frame, rank, fit, target, stop)
            stop += 1
    if stop == old_stop:
        return stop
    for field in range(WEIGHT, FIELDS):
        target[field, c] = target[field, stop - 1]
    return stop - 1


@routine
def _set_moments(
    noise: CompiledNoise, factor: int, frame: Frame, rank: int, fit: NodeGaussian, target: Floats, c: int
) -> None:
    """Give component c the mean and covariance of `fit` in the frame's directions, and keep the others.

    Let the component be N(m, U'U), the frame's axes the rows of V, and `fit` N(z, S'S) along those axes. The
    mean becomes m + U'V'z, and U the R of the QR of [U - V'V U; S V U]. Unless the INNOVATION field holds a
    cdf, z'z and the deviance of the likelihood's `factor` at the new mean are added to its square, for the
    monitor.
    """
    stack, result, point, deviance = scalar_tile(JOINT, N), scalar_tile(N, N), tile(1, N), tile(1, 1)
    for i in range(N + rank):
        for m in range(N):
            stack[i, m] = target[FACTOR + i * N + m, c] if m >= i else 0.0
    squares = 0.0
    for a in range(rank):
        z = frame.centre[a]
        for b in range(a + 1):
            z += frame.scale[b, a] * fit.mean[b]
            entry = 0.0
            for k in range(b, a + 1):
                entry += fit.factor[b, k] * frame.scale[k, a]
            for m in range(N):
                stack[N + b, m] += entry * frame.basis[a, m]
        squares += z * z
        for m in range(N):
            target[MEAN + m, c] += z * frame.basis[a, m]
            for i in range(N):
                stack[i, m] -= frame.axes[a, i] * frame.basis[a, m]
    triangularise(stack, result, N, N + rank, 0, 0.0)
    for m in range(N):
        point[m] = target[MEAN + m, c]
        target[MEAN + m, c] = wrap(target[MEAN + m, c], noise.state_period[m])
        for i in range(m + 1):
            target[FACTOR + i * N + m, c] = result[i, m]
    if not noise.factors[factor, CDF]:
        # For a normal likelihood, this gives the size of the whitened innovation.
        call_native(noise.factors[factor, DEVIANCE], noise.arguments, point, deviance)
        field, misfit = INNOVATION + max(noise.factors[factor, COLUMN], 0), get_lane(deviance, 0, 0)
        misfit = misfit if 0 < misfit < math.inf else 0.0
        target[field, c] = math.sqrt(square(target[field, c]) + squares + misfit)


@routine
def _mean_cdf(
    noise: CompiledNoise, factor: int, quadrature: Quadrature, frame: Frame, rank: int, nodes: Nodes
) -> float:
    """Return the predictive cdf of the observed value: the factor's cdf, averaged over the frame's component.

    Nodes at which the cdf is NaN are left out. In one dimension they cover six standard deviations each way.
    """
    size = _CDF_NODES if rank else 1
    if rank > 1:
        size = load_rule(quadrature, rank, nodes)
    else:
        for i in range(size):
            nodes.point[i, 0] = 12 * ((i + 0.5) / size - 0.5)
            nodes.rule_weight[i] = math.exp(-0.5 * square(nodes.point[i, 0]))
    evaluate_nodes(noise, factor, CDF, frame, rank, nodes, 0, size)
    weighted, total = 0.0, 0.0
    for i in range(size):
        if not math.isnan(nodes.value[i]):
            weighted, total = weighted + nodes.rule_weight[i] * nodes.value[i], total + nodes.rule_weight[i]
    return weighted / total
