"""The prior of a model's blocks: what the user wrote, what is stationary, and vague for all else."""

from typing import Any

from gmmf.distributions import DISTRIBUTIONS
from gmmf.distributions.records import LinkDistribution
from gmmf.errors import ModelError
from gmmf.model import schema, vague_prior
from gmmf.model.blocks import BlockKeys, BlockTerms, SparseMatrix
from gmmf.plurals import format_count

_CENTRING_SLACK = 1e-12
"""A share of variance that keeps a centred prior positive definite in spite of rounding."""


class BlockPrior:
    """Builds the prior's mean and covariance as expressions, one block at a time.

    An observation's anchor is the first level or position that adds to it. By default that state starts at
    the observation's first value, unless the measurement has a link, and every other starts at 0.
    """

    def __init__(self, spec: schema.ModelSpec, inputs: list[str], definitions: dict[str, Any]) -> None:
        """Start a prior with no states. Its expressions will be added to `definitions`."""
        self.means: list[Any] = []
        self._observations, self._definitions = spec.observations, definitions
        self._columns = list(dict.fromkeys([*spec.observations, *inputs]))
        records = [DISTRIBUTIONS[section.distribution] for section in spec.measurement]
        self._has_link = any(isinstance(record, LinkDistribution) for record in records)
        self._uses_loadings = all(section.takes_block_loadings for section in spec.measurement)
        self._cov: SparseMatrix = {}
        self._anchors: dict[str, int] = {}
        self._default_means: set[int] = set()
        self._vague: dict[int, tuple[list[str], str | None]] = {}
        """For each vague state, the observations that its block adds to, and what it is a rate per."""

    def add(self, keys: BlockKeys, terms: BlockTerms) -> None:
        """Append the states of one block."""
        shift, size = len(self.means), len(terms.states)
        means: list[Any] = [0] * size
        for i, name in terms.starts_at.items():
            if self._anchors.setdefault(name, shift + i) == shift + i and not self._has_link:
                means[i] = self._first_value(name)
        if keys.block.prior_mean is None:
            self._default_means |= set(range(shift, shift + size))
        else:
            means = _define_per_state(keys, "prior_mean", terms.states)
        self.means += means
        cov = terms.prior_cov
        if keys.block.prior_sd is not None:
            sds = _define_per_state(keys, "prior_sd", terms.states)
            cov = {(i, i): f"{sd}**2" for i, sd in enumerate(sds)}
        self._cov |= {(shift + i, shift + k): value for (i, k), value in cov.items()}
        loaded = list(dict.fromkeys(name for name, _ in terms.loadings))
        observations = loaded if loaded and self._uses_loadings else self._observations
        self._vague |= {shift + i: (observations, terms.per.get(i)) for i in range(size) if (i, i) not in cov}

    def covariance(self) -> SparseMatrix:
        """Return the upper triangle of the covariance, once all the blocks have been added.

        Regressors are centred: what is vague and independent is not an anchor, but the anchor plus x b for
        each regression effect b and its input's first value x. Adding a constant to an input then changes
        only the anchor, by exactly that constant times b.
        """
        variances = {i: self._define(f"vague{i}", f"({self._vague_sd(i)})**2") for i in self._vague}
        cov = self._cov | {(i, i): variance for i, variance in variances.items()}
        for effect, (observations, per) in self._vague.items():
            if per is None or per == "dt" or not self._uses_loadings:
                continue
            x = self._first_value(per)
            shared = self._define(f"vague_shift{effect}", f"{x}**2*{variances[effect]}")
            own = self._define(f"vague_level{effect}", f"{1 + _CENTRING_SLACK}*{shared}")
            anchors = {self._anchors.get(name, -1) for name in observations}
            anchors &= self._vague.keys() & self._default_means
            for i in anchors:
                cov[min(i, effect), max(i, effect)] = f"-{x}*{variances[effect]}"
                cov[i, i] += f" + {own}"
                cov |= {(i, k): f"{cov.get((i, k), 0)} + {shared}" for k in anchors if k > i}
        return cov

    def _vague_sd(self, state: int) -> str:
        """Return the expression of a vague state's standard deviation."""
        observations, per = self._vague[state]
        sds = [str(vague_prior.LINK_SD)] if self._has_link else map(self._observation_sd, observations)
        sd = f"{vague_prior.WIDTH}*max(0, {', '.join(sds)})"
        if per is None:
            return sd
        scale = vague_prior.time_scale() if per == "dt" else vague_prior.input_scale(self._columns.index(per))
        return f"{sd}/{scale}"

    def _observation_sd(self, name: str) -> str:
        """Define the vague standard deviation in the units of one observation, and return its name."""
        anchor, index = self._anchors.get(name), self._columns.index(name)
        # Under the user's own matrix, the anchor need not be near the observation's first value.
        mean = self.means[anchor] if anchor is not None and self._uses_loadings else 0
        return self._define(f"vague_sd{index}", vague_prior.observation_sd(index, mean))

    def _first_value(self, name: str) -> str:
        """Return the expression of a column's first value, or of 0 for a track that has none."""
        return vague_prior.or_zero(vague_prior.first_value(self._columns.index(name)))

    def _define(self, name: str, value: Any) -> str:
        """Add an expression to the model's definitions, and return its prefixed name."""
        self._definitions[f"block_{name}"] = value
        return f"block_{name}"


def _define_per_state(keys: BlockKeys, key: str, states: list[str]) -> list[str]:
    """Define a block's value of `key` for each of its states, and return the definitions' names."""
    values = getattr(keys.block, key)
    values = values if isinstance(values, list) else [values] * len(states)
    if len(values) != len(states):
        raise ModelError(
            f"{keys.path}.{key}: it has {format_count(len(values), 'entry', 'entries')}. "
            f"Give one for each of {', '.join(states)}."
        )
    return [keys.define(f"{key}{i}", value) for i, value in enumerate(values)]
