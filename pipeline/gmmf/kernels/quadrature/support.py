"""Moving a quadrature's node into the support of a likelihood, which may be too thin for any node to hit."""

import math

from gmmf.kernels.compiler.memory import call_native, get_lane, scalar_tile, tile
from gmmf.kernels.compiler.sizes import D, N
from gmmf.kernels.compiler.translation import routine
from gmmf.kernels.quadrature.nodes import Frame, Nodes
from gmmf.kernels.structures import SLACK, CompiledNoise

_SLACK_AND_GRADIENT = N + 1
_MAX_STEPS = 60
_RELAXATION = 1.001
"""Each step is this many times Newton's, so that it ends inside the support and not on its edge."""


@routine
def move_into_support(
    noise: CompiledNoise, factor: int, frame: Frame, rank: int, nodes: Nodes, i: int
) -> bool:
    """Move node i to a point nearby where one factor of the likelihood is positive. Return whether it did.

    The factor's slack s, from `model.support`, is negative outside the support. The node takes Newton's steps
    -s ∇s / |∇s|² towards a root of it.
    """
    state, result, gradient = tile(1, N), tile(1, _SLACK_AND_GRADIENT), scalar_tile(1, D)
    for _ in range(_MAX_STEPS):
        for m in range(N):
            state[m] = frame.mean[m]
        for a in range(rank):
            z = frame.centre[a]
            for b in range(a + 1):
                z += frame.scale[b, a] * nodes.point[i, b]
            for m in range(N):
                state[m] += z * frame.basis[a, m]
        call_native(noise.factors[factor, SLACK], noise.arguments, state, result)
        slack, squares = get_lane(result, 0, 0), 0.0
        if slack >= 0:
            return True
        for b in range(rank):
            gradient[b] = 0.0
            for a in range(b, rank):
                for m in range(N):
                    gradient[b] += frame.scale[b, a] * frame.basis[a, m] * get_lane(result, 1 + m, 0)
            squares += gradient[b] * gradient[b]
        if not (0 < squares < math.inf and slack > -math.inf):
            return False
        for b in range(rank):
            nodes.point[i, b] -= _RELAXATION * slack * gradient[b] / squares
    return False
