"""The prior, process and measurement mixtures, with every entry of every component parsed into a node."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from gmmf.errors import ModelError
from gmmf.model import limits, schema
from gmmf.model.derivative import derivatives
from gmmf.model.expression import Scope, parse
from gmmf.model.program import ONE, ZERO, Program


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
    """Whether the matrix, offset and noise are rates, to be discretised over each step."""

    def entries(self) -> Iterator[Entry]:
        yield from (*self.matrix.values(), *self.offset, *self.noise.values(), *self.function)


@dataclass(frozen=True)
class NoiseMixture:
    """The components of the prior, of the process or of the measurement."""

    key: str
    size: int
    """How many values each component gives."""
    components: list[Component]
    weights: list[list[Entry]]
    """The weights at first use; then, for a Markov chain, those that follow each component."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(component.name for component in self.components)

    @property
    def switches(self) -> bool:
        return len(self.weights) > 1

    @property
    def nonlinear(self) -> bool:
        return any(component.function for component in self.components)

    def entries(self) -> Iterator[Entry]:
        for row in self.weights:
            yield from row
        for component in self.components:
            yield from component.entries()


class NoiseMixtureReader:
    """Reads the components of one mixture, given what its expressions may name."""

    def __init__(self, key: str, size: int, states: tuple[str, ...], program: Program, scope: Scope) -> None:
        self.key, self.size, self.states, self.program, self.scope = key, size, states, program, scope

    def read(self, tables: list[Any], switching: Any) -> NoiseMixture:
        components = [self.component(f"{self.key}[{j}]", table, str(j)) for j, table in enumerate(tables)]
        names = [component.name for component in components]
        if len(set(names)) < len(names):
            raise ModelError(f"{self.key}: two components have one name. Give each its own.")
        weights = [self.weights(tables)]
        if switching is not None:
            count = len(tables)
            chain = self.matrix(f"switching.{self.key}", switching, count, count)
            zero = Entry(ZERO, f"switching.{self.key}", "0")
            weights += [[chain.get((i, j), zero) for j in range(count)] for i in range(count)]
        return NoiseMixture(self.key, self.size, components, weights)

    def weights(self, tables: list[Any]) -> list[Entry]:
        """Components without a weight share equally what the others leave."""
        keys = [f"{self.key}[{j}].weight" for j in range(len(tables))]
        given = {j: self.entry(keys[j], t.weight) for j, t in enumerate(tables) if t.weight is not None}
        left = ONE
        if len(given) < len(tables):
            for entry in given.values():
                left = self.program.apply("sub", left, entry.node)
            left = self.program.apply("div", left, self.program.number(len(tables) - len(given)))
        return [given.get(j, Entry(left, key, "what the others leave")) for j, key in enumerate(keys)]

    def component(self, key: str, table: Any, default_name: str) -> Component:
        name = default_name if table.name is None else table.name
        if isinstance(table, schema.Prior):
            form = "mean"
        else:
            form = _one_of(key, table, ("matrix", "function", "drift"))
        noise = _one_of(key, table, ("cov", "sqrt_cov", "diffusion"))
        if (form == "drift") != (noise == "diffusion"):
            raise ModelError(f"{key}: {form} does not go with {noise}. Give drift and diffusion together.")
        matrix: Matrix = {}
        offset: list[Entry] = []
        function: list[Entry] = []
        if form == "mean":
            offset = self.vector(f"{key}.mean", table.mean)
        elif form == "function":
            if table.offset is not None:
                raise ModelError(f"{key}.offset: it does not go with function. Add it to the function.")
            matrix, offset, function = self.function(f"{key}.function", table.function)
        else:
            matrix = self.matrix(f"{key}.{form}", getattr(table, form), self.size, len(self.states))
            offset = [] if table.offset is None else self.vector(f"{key}.offset", table.offset)
        noise_key = f"{key}.{noise}"
        entries = self.noise(noise_key, getattr(table, noise), is_factor=noise == "sqrt_cov")
        return Component(
            name, matrix, offset, function, entries, noise_key, noise == "sqrt_cov", form == "drift"
        )

    def function(self, key: str, given: Any) -> tuple[Matrix, list[Entry], list[Entry]]:
        given = given if isinstance(given, list) else [given]
        states = {name: self.program.state(i) for i, name in enumerate(self.states)}
        values = self.vector(key, given, replace(self.scope, names={**self.scope.names, **states}))
        nodes = [entry.node for entry in values]
        if any(self.program.degree[node] > 1 for node in nodes):
            return {}, [], values
        matrix = {
            (i, k): values[i]._replace(node=slope)
            for k in range(len(states))
            for i, slope in enumerate(derivatives(self.program, nodes, k))
        }
        at_origin = replace(self.scope, names={**self.scope.names, **dict.fromkeys(states, ZERO)})
        return matrix, self.vector(key, given, at_origin), []

    def noise(self, key: str, given: Any, *, is_factor: bool) -> Matrix:
        if not isinstance(given, list) or not any(isinstance(row, list) for row in given):
            return {(i, i): entry for i, entry in enumerate(self.vector(key, given))}
        rows = min(len(given), limits.FACTOR_ROWS) if is_factor else self.size
        return self.matrix(key, given, rows, self.size)

    def vector(self, key: str, given: Any, scope: Scope | None = None) -> list[Entry]:
        if not isinstance(given, list):
            return [self.entry(key, given, scope)] * self.size
        if len(given) != self.size:
            each = "observation" if self.key == "measurement" else "state"
            raise ModelError(f"{key}: it has {len(given)} entries. Give {self.size}, one for each {each}.")
        return [self.entry(f"{key}[{i}]", value, scope) for i, value in enumerate(given)]

    def matrix(self, key: str, given: Any, rows: int, columns: int) -> Matrix:
        if not isinstance(given, list) and rows == columns:
            return dict.fromkeys(((i, i) for i in range(rows)), self.entry(key, given))
        if isinstance(given, list) and not any(isinstance(row, list) for row in given):
            given = [given] if rows == 1 else [[value] for value in given]
        if not (
            isinstance(given, list)
            and len(given) == rows
            and all(isinstance(row, list) and len(row) == columns for row in given)
        ):
            raise ModelError(f"{key}: its shape is wrong. Give {rows} rows of {columns} entries each.")
        return {
            (i, k): self.entry(f"{key}[{i}][{k}]", value)
            for i, row in enumerate(given)
            for k, value in enumerate(row)
        }

    def entry(self, key: str, given: Any, scope: Scope | None = None) -> Entry:
        if isinstance(given, bool) or not isinstance(given, int | float | str):
            raise ModelError(f"{key}: {given!r:.60} will not do. Give a number, or an expression in quotes.")
        if not isinstance(given, str):
            if not abs(given) < 1e308:
                raise ModelError(f"{key}: it is not finite. Give a finite number.")
            return Entry(self.program.number(given), key, repr(given))
        try:
            return Entry(parse(given, self.program, scope or self.scope), key, given)
        except ModelError as error:
            raise ModelError(f"{Entry(ZERO, key, given)}: {error}") from None


def _one_of(key: str, table: Any, choices: tuple[str, ...]) -> str:
    choices = tuple(choice for choice in choices if choice in type(table).model_fields)
    found = [choice for choice in choices if getattr(table, choice) is not None]
    if len(found) != 1:
        fault = f"it has both {found[0]} and {found[1]}" if found else f"{choices[0]} is missing"
        raise ModelError(f"{key}: {fault}. Give exactly one of {', '.join(choices)}.")
    return found[0]
