"""Drawing the observations that the kernels only integrate over: counts, censored values, log densities."""

from typing import Any

import numpy as np

from gmmf.array_types import Floats
from gmmf.engine.replay.tabulation import TabulatedDistribution
from gmmf.errors import ModelError
from gmmf.kernels.auxiliary_structures import Draws
from gmmf.kernels.structures import Tracks
from gmmf.model import Model
from gmmf.model.factors import JOINT, LikelihoodFactor


def draw_integrated(model: Model, tracks: Tracks, draws: Draws) -> None:
    """Fill the values of `tracks.observed` that are not NaN, on the rows that chose such a component."""
    for j, member in enumerate(model.measurement.members):
        rows = np.flatnonzero(draws.measurement == j)
        for factor in member.component.factors[: 1 if member.component.has_log_density else None]:
            k = max(factor.column, 0)
            wanted = rows[~np.isnan(tracks.observed[rows, k])]
            arguments, states = measurement_arguments(model, tracks, wanted), draws.truth[wanted].T
            values = _draw(model, factor, arguments, states, draws.normal[wanted, len(model.states) + k])
            if not np.isfinite(values).all():
                raise ModelError(
                    f"{model.origin or 'The model'} cannot be simulated: measurement[{member.parent}] is no "
                    "distribution at some state that was drawn. Keep its mean and its noise in range."
                )
            period = model.spec.angles.get(model.observations[k])
            tracks.observed[wanted, k] = (
                values - period * np.floor(values / period + 0.5) if period else values
            )


def measurement_arguments(model: Model, tracks: Tracks, rows: Any) -> list[Any]:
    """Of the measurement, with an array over `rows` for each."""
    firsts = [np.nan] * len(model.columns)
    own = np.repeat(tracks.parameters, tracks.stop - tracks.start, axis=0)[rows].T
    return model.arguments_at(
        own, tracks.t[rows], tracks.sensor_gap[rows], tracks.inputs[rows].T, firsts, tracks.observed[rows].T
    )


def _draw(
    model: Model, factor: LikelihoodFactor, arguments: list[Any], states: Floats, normal: Floats
) -> Floats:
    from scipy import special, stats

    uniform = special.ndtr(normal)
    if factor.column == JOINT:
        return TabulatedDistribution(model, factor.parameters[0], arguments, states).quantile(uniform)
    first, *rest = model.program.evaluate_at(factor.parameters, arguments, states)
    with np.errstate(all="ignore"):
        if factor.law == "normal":
            return np.clip(first + rest[0] * normal, rest[1], rest[2])
        if factor.law == "poisson":
            return stats.poisson.ppf(uniform, np.exp(first))
        if factor.law == "negative-binomial":
            return stats.nbinom.ppf(uniform, rest[0], 1 / (1 + np.exp(first) / rest[0]))
        return stats.binom.ppf(uniform, rest[0], special.expit(first))
