"""The message that says why a track failed, in the terms of the model file.

A kernel reports only a code and a row. The model's entries are evaluated again at that row to find the cause.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from gmmf.array_types import Floats
from gmmf.kernels.faults import MEASUREMENT, PROCESS, Fault, decode
from gmmf.kernels.limits import SUBSTEPS
from gmmf.kernels.structures import Tracks
from gmmf.model import Model, checks
from gmmf.model.components import Component, Entry, NoiseMixture
from gmmf.tracks import Rows
from gmmf.tracks.records import Records


def explain_fault(
    model: Model, rows: Rows, tracks: Tracks, start: Records, track: int, code: int, row: int
) -> tuple[int, str]:
    """Return the status and the message for the fault `code`, which a kernel reported at `row` of `track`.

    The status is the kind of fault. `start` holds the checkpoints from which the tracks were filtered.
    """
    kind, role, member, output = decode(code)
    source_row, step = row, start["step"][track] + row - rows.offsets[track]
    if role == PROCESS and step:  # A prediction takes its time and inputs from the row before.
        source_row, step = row - 1, step - 1
    if source_row < rows.offsets[track]:
        time, t, inputs = (start[name][track] for name in ("time", "t", "inputs"))
    else:
        time, t, inputs = rows.time[source_row], tracks.t[source_row], tracks.inputs[source_row]
    gap = tracks.sensor_gap[row] if role == MEASUREMENT else tracks.gap[row]
    arguments = model.arguments_at(
        tracks.parameters[track], t, gap, inputs, tracks.first_values[track], tracks.observed[row]
    )
    mixture = model.noise_mixtures[role]
    is_used = ~np.isnan(tracks.observed[row]) if role == MEASUREMENT else np.ones(mixture.size, bool)
    cause = _FaultExplainer(model, mixture, np.array(arguments), is_used).explain(kind, member, output)
    return kind.value, f"row {step + 1} (step {step}, time {format_time(time)}): {cause}"


def format_time(time: Any) -> str:
    """Format a numpy date or number for a message, with no more digits than it needs."""
    return str(np.datetime_as_string(time, "auto")) if time.dtype.kind == "M" else f"{time:.15g}"


class _FaultExplainer:
    """Finds the cause of a fault in one noise mixture, from the model's `arguments` at the row that failed.

    `is_used` marks the mixture's outputs that the row needed: all states, or the observations that it has.
    """

    def __init__(self, model: Model, mixture: NoiseMixture, arguments: Floats, is_used: np.ndarray) -> None:
        """Evaluate every node of the model at the failed row's `arguments`."""
        self.model, self.mixture, self.arguments, self.is_used = model, mixture, arguments, is_used
        self.values = model.program.evaluate(arguments)

    def explain(self, kind: Fault, member_index: int, output: int) -> str:
        """Return the cause of a fault of this kind, in the given member of the mixture and output of it."""
        mixture, member = self.mixture, self.mixture.members[member_index]
        component = mixture.components[member.parent]
        if kind == Fault.IMPOSSIBLE:
            return self.explain_zero_likelihood()
        if kind == Fault.WEIGHTS:
            return self.explain_weights()
        if kind == Fault.ENTRY:
            matrix_row = [entry for (i, _), entry in component.matrix.items() if i == output]
            return self.blame_not_finite(matrix_row + component.offset[output : output + 1])
        if kind == Fault.COVARIANCE:
            return self.explain_covariance(component)
        if kind == Fault.FUNCTION:
            return self.explain_function(member.component.function[output], component)
        if kind == Fault.SINGULAR:
            return (
                f"the innovation covariance is singular: {self.model.observations[output]!r} has no noise in "
                f"{component.noise_key}, and is already known exactly. Give it or the process some noise."
            )
        return (
            f"the numbers overflowed under the {mixture.key}. Check that it is stable, and the data's scale."
        )

    def explain_function(self, entry: Entry, component: Component) -> str:
        """Say why the nonlinear function `entry` of a component was not finite."""
        if cause := self.blame_missing([entry, *component.entries()]):
            return cause
        if component.continuous:
            return (
                f"the differential equation cannot be followed over this step: it is not "
                f"finite, or needs over {SUBSTEPS:,} substeps. Check that it is bounded, and the time unit."
            )
        hint = " A table gives NaN beside a missing cell." if self.model.tables else ""
        return (
            f"{entry} or its slope is not finite at a state that the track may be in. Keep it inside its "
            f"domain, with max() or where().{hint}"
        )

    def explain_zero_likelihood(self) -> str:
        """Say why the row's observations had no probability under any component."""
        entries = [entry for component in self.mixture.components for entry in component.entries()]
        observed = {name: self.arguments[index] for name, index in self.model.arguments.observed.items()}
        values = ", ".join(f"{name} = {y:g}" for name, y in observed.items() if not np.isnan(y))
        return self.blame_missing(filter(self.is_entry_used, entries)) or (
            f"the measurement gives {values} no chance at any state that the track may be in. Check the row, "
            "and that the measurement's entries are in range."
        )

    def is_entry_used(self, entry: Entry) -> bool:
        """Return False if the entry's key has the index of an observation that the row lacks."""
        index = re.search(r"\.[\w.]+\[(\d+)\]", entry.key)
        return not index or int(index[1]) >= len(self.is_used) or bool(self.is_used[int(index[1])])

    def explain_weights(self) -> str:
        """Say what is wrong with the mixture's weights, or with a row of its switching matrix."""
        for i, row in enumerate(self.mixture.weights):
            key = f"switching.{self.mixture.key}[{i - 1}]" if i else self.mixture.key
            cause = self.blame_not_finite(row)
            cause = cause or checks.describe_invalid_weights(key, row, self.values, len(row))
            if cause:
                return cause
        return f"the {self.mixture.key} weights do not sum to 1. Make them."

    def explain_covariance(self, component: Component) -> str:
        """Say what is wrong with a component's noise covariance, among the outputs that the row needed."""
        noise = {
            (i, k): entry
            for (i, k), entry in component.noise.items()
            if self.is_used[k] and (component.noise_is_factor or self.is_used[i])
        }
        used = component._replace(noise=noise)
        return (
            self.blame_not_finite(noise.values())
            or checks.describe_invalid_covariance(used, self.mixture.size, self.values)
            or f"{component.noise_key}: it is not positive semidefinite. Lower the entries off its diagonal."
        )

    def blame_not_finite(self, entries: Iterable[Entry]) -> str:
        """Return a message on the first of the entries whose value is not finite, or "" if all are."""
        for entry in entries:
            value = self.values[entry.node]
            if not np.isfinite(value):
                message = f"{entry}: it comes to {value}. It must be a finite number."
                return self.blame_missing([entry]) or message
        return ""

    def blame_missing(self, entries: Iterable[Entry]) -> str:
        """Return a message on the first of the entries that needs a missing value, or "" if none does."""
        layout = self.model.arguments
        inputs = {index: name for name, index in layout.inputs.items()}
        first_values = {index: name for name, index in layout.firsts.items()}
        for entry in entries:
            index = self.find_missing_argument(entry)
            if index in inputs:
                return f"{entry} needs the input {inputs[index]!r}, which is missing. Fill it in."
            if index in first_values:
                return f"{entry} needs a first value of {first_values[index]!r}, and the track has none."
            if index >= 0:
                name = self.model.observations[index - layout.observed_start]
                return f"{entry} needs {name!r}, which is missing. Use where(isnan({name}), ...)."
        return ""

    def find_missing_argument(self, entry: Entry) -> int:
        """Return the index of an argument that is NaN and that the entry's value depends on, or -1.

        The search follows only the branch that each where() took, and does not look inside isnan().
        """
        stack, visited = [entry.node], set()
        while stack:
            node = stack.pop()
            if node in visited:
                continue
            visited.add(node)
            operation, operands, value = self.model.program.nodes[node]
            if operation == "argument" and np.isnan(self.values[node]):
                return int(value)
            if operation == "where" and not np.isnan(self.values[operands[0]]):
                stack.append(operands[1 if self.values[operands[0]] else 2])
            elif operation != "isnan":
                stack.extend(operands)
        return -1
