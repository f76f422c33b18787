"""Numbers and expressions in the shapes that a model file gives them: alone, as vectors and as matrices."""

from dataclasses import replace
from typing import Any

from gmmf.errors import ModelError
from gmmf.model import limits
from gmmf.model.components import Entry, Matrix
from gmmf.model.derivative import derivatives
from gmmf.model.expression import Scope, parse
from gmmf.model.program import ZERO, Program


class EntryReader:
    """For the mixture under `key`, whose components give `size` values."""

    def __init__(self, key: str, size: int, states: tuple[str, ...], program: Program, scope: Scope) -> None:
        self.key, self.size, self.states, self.program, self.scope = key, size, states, program, scope
        self.with_states = self.adding({name: program.state(i) for i, name in enumerate(states)})

    def adding(self, names: dict[str, int], scope: Scope | None = None) -> Scope:
        scope = scope or self.scope
        return replace(scope, names={**scope.names, **names})

    def function(self, key: str, given: Any, scope: Scope) -> tuple[Matrix, list[Entry], list[Entry]]:
        """A matrix and an offset if it is affine in the states, and otherwise the function."""
        given = given if isinstance(given, list) else [given]
        values = self.vector(key, given, scope)
        nodes, size = [entry.node for entry in values], len(self.states)
        if any(self.program.degree[node] > 1 or size in self.program.states_of(node) for node in nodes):
            return {}, [], values
        matrix = {
            (i, k): values[i]._replace(node=slope)
            for k in range(size)
            for i, slope in enumerate(derivatives(self.program, nodes, k))
        }
        return matrix, self.vector(key, given, self.adding(dict.fromkeys(self.states, ZERO))), []

    def noise(self, key: str, given: Any, scope: Scope, *, is_factor: bool) -> Matrix:
        if not isinstance(given, list) or not any(isinstance(row, list) for row in given):
            return {(i, i): entry for i, entry in enumerate(self.vector(key, given, scope))}
        rows = min(len(given), limits.FACTOR_ROWS) if is_factor else self.size
        return self.matrix(key, given, rows, self.size, scope)

    def vector(self, key: str, given: Any, scope: Scope | None = None) -> list[Entry]:
        if not isinstance(given, list):
            return [self.entry(key, given, scope)] * self.size
        if len(given) != self.size:
            each = "observation" if self.key == "measurement" else "state"
            raise ModelError(f"{key}: it has {len(given)} entries. Give {self.size}, one for each {each}.")
        return [self.entry(f"{key}[{i}]", value, scope) for i, value in enumerate(given)]

    def matrix(self, key: str, given: Any, rows: int, columns: int, scope: Scope | None = None) -> Matrix:
        if not isinstance(given, list) and rows == columns:
            return dict.fromkeys(((i, i) for i in range(rows)), self.entry(key, given, scope))
        if type(given) in (int, float) and given == 0:
            return {}
        if isinstance(given, list) and not any(isinstance(row, list) for row in given):
            given = [given] if rows == 1 else [[value] for value in given]
        if not (
            isinstance(given, list)
            and len(given) == rows
            and all(isinstance(row, list) and len(row) == columns for row in given)
        ):
            raise ModelError(f"{key}: its shape is wrong. Give {rows} rows of {columns} entries each.")
        return {
            (i, k): self.entry(f"{key}[{i}][{k}]", value, scope)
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
