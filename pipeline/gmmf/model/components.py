"""The prior, process and measurement mixtures, with every entry of every component parsed into a node."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gmmf.distributions import normal
from gmmf.distributions.records import Distribution
from gmmf.model.factors import LikelihoodFactor

TAIL_VARIANCE_RATIO = 9.0
"""A member whose `variance_ratio` exceeds this is in the tails, so a row that it explains is an outlier."""


class Entry(NamedTuple):
    """One number or expression of a model file. It prints as `key = 'text'`, for error messages."""

    node: int
    key: str
    """Where the model file gives it, such as `process[0].cov[1][1]`."""
    text: str

    def __str__(self) -> str:
        return f"{self.key} = {self.text[:200]!r}"


Matrix = dict[tuple[int, int], Entry]
"""The entries of a sparse matrix, by row and column. An entry that is left out is zero."""


class Component(NamedTuple):
    """One component of a mixture: by default N(matrix x + offset, noise), or N(function(x), noise)."""

    name: str
    matrix: Matrix
    offset: list[Entry]
    function: list[Entry]
    """Empty unless the component is nonlinear. A function that is affine becomes a matrix and an offset."""
    noise: Matrix
    noise_key: str
    noise_is_factor: bool
    """Whether `noise` is a factor F of the covariance F'F, and not the covariance itself."""
    continuous: bool = False
    """Whether the entries are rates in continuous time, to be discretised or integrated over each step."""
    distribution: Distribution = normal.RECORD
    arguments: Mapping[str, list[Entry]] = {}
    """The entries of each argument of the distribution: one in all, or one for each observation."""
    scale: Entry | None = None
    """The multiplier of the noise's standard deviation, which `noise` already includes."""
    censoring: Sequence[tuple[Entry | None, Entry | None]] = ()
    """The lower and upper limit of each observation, if the measurement is censored."""
    log_density: Entry | None = None
    noise_function: dict[tuple[int, int], int] = {}
    """The nodes of an upper triangular factor of a process noise that depends on the states."""
    factors: tuple[LikelihoodFactor, ...] = ()
    """The likelihood of a measurement that needs quadrature. The kernels then use nothing else."""

    def entries(self) -> Iterator[Entry]:
        """Yield every entry on which the component depends, other than its weight."""
        yield from (*self.matrix.values(), *self.offset, *self.noise.values(), *self.function)
        for group in ((self.scale, self.log_density), *self.censoring, *self.arguments.values()):
            yield from filter(None, group)


class Member(NamedTuple):
    """A component as the kernels take it. A heavy-tailed component has a member for each of its normals."""

    parent: int
    """The index, in `NoiseMixture.components`, of the component that it comes from."""
    share: int
    """The node of its share of that component's weight."""
    variance_ratio: int
    """The node of its variance divided by that component's."""
    component: Component


@dataclass(frozen=True)
class NoiseMixture:
    """The components of the prior, of the process or of the measurement."""

    key: str
    size: int
    """The dimension of each component: the number of states, or of observations."""
    components: list[Component]
    """The components as the model file gives them."""
    weights: list[list[Entry]]
    """Row 0 has the initial weights. Under `[switching]`, row i + 1 has those that follow component i."""
    members: list[Member]
    member_weights: list[list[int]]
    """The nodes of the members' weights, with the same rows as `weights`."""

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each component."""
        return tuple(component.name for component in self.components)

    @property
    def switches(self) -> bool:
        """Whether the components follow a Markov chain."""
        return len(self.weights) > 1

    @property
    def nonlinear(self) -> bool:
        """Whether any component has a function of the states that the filter must linearise."""
        return any(member.component.function for member in self.members)

    @property
    def needs_quadrature(self) -> bool:
        """Whether any component's likelihood is integrated numerically over the states."""
        return any(member.component.factors for member in self.members)

    @property
    def has_ode(self) -> bool:
        """Whether any component is a nonlinear differential equation, which is solved numerically."""
        return any(member.component.continuous and member.component.function for member in self.members)

    @property
    def heavy_tailed(self) -> bool:
        """Whether any component is a scale mixture of several normals."""
        return len(self.members) > len(self.components)

    def entries(self) -> Iterator[Entry]:
        """Yield the entries of all the weights and all the components."""
        for row in self.weights:
            yield from row
        for component in self.components:
            yield from component.entries()
