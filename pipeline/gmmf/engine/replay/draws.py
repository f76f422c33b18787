"""Simulating the observations that need quadrature, which the simulation kernel cannot draw."""

import numpy as np
import scipy

from gmmf.distributions import normal
from gmmf.distributions.records import LinkDistribution
from gmmf.engine.replay.stored_rows import measurement_arguments
from gmmf.engine.replay.tabulation import TabulatedDistribution
from gmmf.errors import ModelError
from gmmf.kernels.auxiliary_structures import Draws
from gmmf.kernels.structures import Tracks
from gmmf.model import Model


def draw_remaining_observations(model: Model, tracks: Tracks, draws: Draws) -> None:
    """Draw the observations of the rows whose measurement component needs quadrature.

    The values replace those in `tracks.observed`, except where that is NaN. `draws` has the kernel's true
    states, chosen components and standard normal draws. The columns are drawn in order, because a correlated
    normal depends on the values before it.
    """
    for j, member in enumerate(model.measurement.members):
        component, chosen = member.component, np.flatnonzero(draws.measurement == j)
        for k, factor in enumerate(component.factors[: 1 if component.log_density else None]):
            rows = chosen[~np.isnan(tracks.observed[chosen, k])]
            arguments, states = measurement_arguments(model, tracks, rows), draws.truth[rows].T
            z = draws.normal[rows, len(model.states) + k]
            parameters = model.program.evaluate_at(factor.parameters, arguments, states)
            with np.errstate(all="ignore"):
                if component.log_density:
                    tabulated = TabulatedDistribution(model, component.log_density.node, arguments, states)
                    values = tabulated.quantile(scipy.special.ndtr(z))
                elif isinstance(factor.distribution, LinkDistribution):
                    values = factor.distribution.draw(scipy.special.ndtr(z), *parameters)
                else:
                    values = normal.censored_value(z, *parameters)
            if not np.isfinite(values).all():
                raise ModelError(
                    f"{model.origin or 'The model'} cannot be simulated: measurement[{member.parent}] is no "
                    "distribution at some state that was drawn. Keep its mean and its noise in range."
                )
            if period := model.spec.angles.get(model.observations[k]):
                values = values - period * np.floor(values / period + 0.5)
            tracks.observed[rows, k] = values
