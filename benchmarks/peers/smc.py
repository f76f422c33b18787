"""The paper's examples 3 and 4 for the `particles` package, whose rows count from 0."""

import numpy as np
import particles
from particles import collectors, distributions, state_space_models


class Example3(state_space_models.StateSpaceModel):
    def PX0(self):
        parts = [distributions.Normal(mean, 0.1**0.5) for mean in np.linspace(-10, 10, 50)]
        return distributions.Mixture(np.full(50, 1 / 50), *parts)

    def PX(self, t, xp):
        return distributions.Normal(xp + 5 * np.cos(0.1 * t), 0.1)

    def PY(self, t, xp, x):
        return distributions.Normal(x**2, 5)


def growth(t, x):
    return 0.5 * x + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * t)


class Example4(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(0, 5**0.5)

    def PX(self, t, xp):
        return distributions.Normal(growth(t, xp), 1)

    def PY(self, t, xp, x):
        return distributions.Normal(0.05 * x**2, 1)


class Example4ByHand(particles.FeynmanKac):
    """The same bootstrap filter through the package's lower level, which spares it scipy.stats."""

    def __init__(self, y, random):
        super().__init__(T=len(y))
        self.y, self.random = y, random

    def M0(self, N):
        return 5**0.5 * self.random.standard_normal(N)

    def M(self, t, xp):
        return growth(t, xp) + self.random.standard_normal(len(xp))

    def logG(self, t, xp, x):
        return -0.5 * (self.y[t] - 0.05 * x * x) ** 2


def _means(models, count):
    found = []
    for model in models:
        smc = particles.SMC(fk=model, N=count, collect=[collectors.Moments(mom_func=np.dot)])
        smc.run()
        found.append(smc.summaries.moments)
    return np.array(found)


def means(y, count, random):
    """The filtered mean of example 4, as (track, row)."""
    np.random.seed(random.integers(2**32))  # The package draws from numpy's global generator.
    return _means((state_space_models.Bootstrap(Example4(), track) for track in y), count)


def means_by_hand(y, count, random):
    np.random.seed(random.integers(2**32))
    return _means((Example4ByHand(track, random) for track in y), count)


def clouds(model, y, count):
    """The particles and their filtered weights at each row of one track. Unweighted, they are predicted."""
    np.random.seed(0)
    smc = particles.SMC(fk=state_space_models.Bootstrap(model, y), N=count, ESSrmin=1)
    return [(smc.X, smc.W) for _ in smc]
