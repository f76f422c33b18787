"""The prior, process and measurement mixtures, with every entry of every component parsed into a node."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from gmmf.model.factors import JOINT, LikelihoodFactor


class Entry(NamedTuple):
    node: int
    key: str
    """Where the model file gives it, such as `process[0].cov[1][1]`."""
    text: str

    def __str__(self) -> str:
        return f"{self.key} = {self.text[:200]!r}"


Matrix = dict[tuple[int, int], Entry]
"""By row and column. What is left out is zero."""


class Component(NamedTuple):
    """One component: N(matrix x + offset, noise), or N(function(x), noise)."""

    name: str
    matrix: Matrix
    offset: list[Entry]
    function: list[Entry]
    """Empty unless the component is nonlinear; a function that is affine becomes a matrix and an offset."""
    noise: Matrix
    noise_key: str
    noise_is_factor: bool
    continuous: bool = False
    """Whether all are rates: to be discretised over each step or, with a function, integrated."""
    noise_function: dict[tuple[int, int], int] = {}
    """Nodes for a factor of a process noise that depends on the states."""
    factors: tuple[LikelihoodFactor, ...] = ()
    """Of a measurement that is integrated numerically. The kernels then use nothing else."""
    others: tuple[Entry, ...] = ()
    """Further entries that it depends on, for checks and messages."""

    @property
    def has_log_density(self) -> bool:
        return bool(self.factors) and self.factors[0].column == JOINT

    def entries(self) -> Iterator[Entry]:
        yield from (*self.matrix.values(), *self.offset, *self.noise.values(), *self.function, *self.others)


class Member(NamedTuple):
    """What the kernels take for a component: itself, or one of the normals that make its heavy tails."""

    parent: int
    """The component's place in its mixture."""
    share: int
    variance_ratio: int
    component: Component


@dataclass(frozen=True)
class NoiseMixture:
    """The components of the prior, of the process or of the measurement."""

    key: str
    size: int
    """How many values each component gives."""
    components: list[Component]
    weights: list[list[Entry]]
    """The weights at first use; then, for a Markov chain, those that follow each component."""
    members: list[Member]
    member_weights: list[list[int]]
    """Nodes, in the rows of `weights`."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(component.name for component in self.components)

    @property
    def switches(self) -> bool:
        return len(self.weights) > 1

    @property
    def nonlinear(self) -> bool:
        return any(member.component.function for member in self.members)

    @property
    def needs_quadrature(self) -> bool:
        """Whether any component needs quadrature."""
        return any(member.component.factors for member in self.members)

    @property
    def has_ode(self) -> bool:
        """Whether any component is a differential equation to be integrated."""
        return any(member.component.continuous and member.component.function for member in self.members)

    @property
    def heavy_tailed(self) -> bool:
        return len(self.members) > len(self.components)

    def entries(self) -> Iterator[Entry]:
        for row in self.weights:
            yield from row
        for component in self.components:
            yield from component.entries()
