"""Reading a model file's numbers and expressions, alone or as vectors and matrices, into nodes."""

from typing import Any

from gmmf.errors import ModelError, prefix_errors
from gmmf.model import limits
from gmmf.model.arguments import ArgumentLayout
from gmmf.model.components import Entry, Matrix
from gmmf.model.derivative import derivatives
from gmmf.model.expression import Scope, parse
from gmmf.model.program import ZERO, Program
from gmmf.model.schema import ModelSpec
from gmmf.model.scopes import mixture_scope
from gmmf.plurals import format_count


class EntryReader:
    """Reads the entries of the prior, the process or the measurement, whose components have `size` values.

    Each method takes the `value` that the model file gives, and the `key` under which it does so, for error
    messages. Expressions may use the names in the method's `scope`. The default scope has no states.
    """

    def __init__(self, key: str, spec: ModelSpec, arguments: ArgumentLayout, program: Program) -> None:
        """Build the scopes, without and with the states, for the mixture that `key` names."""
        self.key, self.spec, self.arguments, self.program = key, spec, arguments, program
        self.states, self.size = spec.states, len(spec.observations if key == "measurement" else spec.states)
        self.scope = mixture_scope(key, spec, arguments, program)
        state_nodes = {name: program.state(i) for i, name in enumerate(self.states)}
        self.state_scope = self.scope.with_names(state_nodes)

    def read_function(self, key: str, value: Any, scope: Scope) -> tuple[Matrix, list[Entry], list[Entry]]:
        """Read a function of the states, and return a component's `matrix`, `offset` and `function`.

        An affine function becomes its Jacobian and its value at zero, so the filter treats it exactly.
        """
        value = value if isinstance(value, list) else [value]
        function = self.read_vector(key, value, scope)
        nodes = [entry.node for entry in function]
        time_state = len(self.states)  # A differential equation has the time as one more state.
        if any(self.program.degree[node] > 1 or time_state in self.program.states_of(node) for node in nodes):
            return {}, [], function
        matrix = {
            (i, k): function[i]._replace(node=slope)
            for k in range(len(self.states))
            for i, slope in enumerate(derivatives(self.program, nodes, k))
        }
        at_zero = self.scope.with_names(dict.fromkeys(self.states, ZERO))
        return matrix, self.read_vector(key, value, at_zero), []

    def read_noise(self, key: str, value: Any, scope: Scope, *, is_factor: bool) -> Matrix:
        """Read a covariance or, if `is_factor`, a factor of one, which need not be square.

        A scalar or a flat list is a diagonal.
        """
        if not isinstance(value, list) or not any(isinstance(row, list) for row in value):
            return {(i, i): entry for i, entry in enumerate(self.read_vector(key, value, scope))}
        rows = min(len(value), limits.FACTOR_ROWS) if is_factor else self.size
        return self.read_matrix(key, value, rows, self.size, scope)

    def read_vector(self, key: str, value: Any, scope: Scope | None = None) -> list[Entry]:
        """Read `size` entries from a list of that length, or from a scalar that stands for them all."""
        if not isinstance(value, list):
            return [self.read_entry(key, value, scope)] * self.size
        if len(value) != self.size:
            noun = "observation" if self.key == "measurement" else "state"
            entries = format_count(len(value), "entry", "entries")
            raise ModelError(f"{key}: it has {entries}. Give {self.size}, one for each {noun}.")
        return [self.read_entry(f"{key}[{i}]", item, scope) for i, item in enumerate(value)]

    def read_matrix(
        self, key: str, value: Any, rows: int, columns: int, scope: Scope | None = None
    ) -> Matrix:
        """Read a list of rows. A scalar is a multiple of the identity, and a flat list a row or column."""
        if not isinstance(value, list) and rows == columns:
            return dict.fromkeys(((i, i) for i in range(rows)), self.read_entry(key, value, scope))
        if type(value) in (int, float) and value == 0:
            return {}
        if isinstance(value, list) and not any(isinstance(row, list) for row in value):
            value = [value] if rows == 1 else [[item] for item in value]
        if not (
            isinstance(value, list)
            and len(value) == rows
            and all(isinstance(row, list) and len(row) == columns for row in value)
        ):
            shape = f"{format_count(rows, 'row')} of {format_count(columns, 'entry', 'entries')}"
            raise ModelError(f"{key}: its shape is wrong. Give {shape}{' each' * (rows > 1)}.")
        return {
            (i, k): self.read_entry(f"{key}[{i}][{k}]", item, scope)
            for i, row in enumerate(value)
            for k, item in enumerate(row)
        }

    def read_entry(self, key: str, value: Any, scope: Scope | None = None) -> Entry:
        """Add one number or expression to the program, and return it as an entry."""
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise ModelError(f"{key}: {value!r:.60} will not do. Give a number, or an expression in quotes.")
        if not isinstance(value, str):
            if not abs(value) < 1e308:
                raise ModelError(f"{key}: it is not finite. Give a finite number.")
            return Entry(self.program.number(value), key, repr(value))
        with prefix_errors(Entry(ZERO, key, value)):
            return Entry(parse(value, self.program, scope or self.scope), key, value)
