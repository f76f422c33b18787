"""Saying why a trajectory stopped, in the model file's own terms."""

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
    model: Model, rows: Rows, tracks: Tracks, start_checkpoint: Records, track: int, code: int, row: int
) -> tuple[int, str]:
    """The status and the message for a kernel's fault. The status is the kind of fault."""
    kind, role, component, output = decode(code)
    first = rows.offsets[track]
    step = start_checkpoint["step"][track] + row - first
    # A step takes its time and inputs from the row that it leaves.
    source, step = (row - 1, step - 1) if role == PROCESS and step else (row, step)
    if source < first:
        time, t, inputs = (start_checkpoint[name][track] for name in ("time", "t", "inputs"))
    else:
        time, t, inputs = rows.time[source], tracks.t[source], tracks.inputs[source]
    gap = tracks.sensor_gap[row] if role == MEASUREMENT else tracks.gap[row]
    arguments = model.arguments_at(
        tracks.parameters[track], t, gap, inputs, tracks.first_values[track], tracks.observed[row]
    )
    mixture = model.noise_mixtures[role]
    wanted = ~np.isnan(tracks.observed[row]) if role == MEASUREMENT else np.ones(mixture.size, bool)
    cause = _Cause(model, mixture, np.array(arguments), wanted).of(kind, component, output)
    return kind.value, f"row {step + 1} (step {step}, time {format_time(time)}): {cause}"


def format_time(time: Any) -> str:
    return str(np.datetime_as_string(time, "auto")) if time.dtype.kind == "M" else f"{time:.15g}"


class _Cause:
    def __init__(self, model: Model, mixture: NoiseMixture, arguments: Floats, wanted: np.ndarray) -> None:
        self.model, self.mixture, self.arguments, self.wanted = model, mixture, arguments, wanted
        self.values = model.program.evaluate(arguments)

    def of(self, kind: Fault, number: int, output: int) -> str:
        mixture, member = self.mixture, self.mixture.members[number]
        j, component = member.parent, mixture.components[member.parent]
        if kind == Fault.IMPOSSIBLE:
            return self.impossible()
        if kind == Fault.WEIGHTS:
            return self.weights() or f"the {mixture.key} weights do not sum to 1. Make them."
        if kind == Fault.ENTRY:
            entries = [entry for (i, _), entry in component.matrix.items() if i == output] + component.offset[
                output:
            ][:1]
            return self.not_finite(entries)
        if kind == Fault.COVARIANCE:
            return self.covariance(j)
        if kind == Fault.FUNCTION:
            return self.function(member.component.function[output], component)
        if kind == Fault.SINGULAR:
            return (
                f"the innovation covariance is singular: {self.model.observations[output]!r} has no noise in "
                f"{component.noise_key}, and is already known exactly. Give it or the process some noise."
            )
        return (
            f"the numbers overflowed under the {mixture.key}. Check that it is stable, and the data's scale."
        )

    def function(self, entry: Entry, component: Component) -> str:
        if missing := next(filter(None, map(self.missing, [entry, *component.entries()])), ""):
            return missing
        if component.continuous:
            return (
                f"the differential equation cannot be followed over this step: it is not "
                f"finite, or needs over {SUBSTEPS:,} substeps. Check that it is bounded, and the time unit."
            )
        return (
            f"{entry} or its slope is not finite at a state that the track may be in. Keep it inside its "
            "domain, with max() or where()."
            + " A table gives NaN beside a missing cell."
            * bool(self.model.tables)
        )

    def impossible(self) -> str:
        entries = [entry for component in self.mixture.components for entry in component.entries()]
        used = [entry for entry in entries if self.is_wanted(entry)]
        seen = self.arguments[list(self.model.arguments.observed.values())]
        values = ", ".join(
            f"{name} = {y:g}" for name, y in zip(self.model.observations, seen, strict=True) if y == y
        )
        return next(filter(None, map(self.missing, used)), "") or (
            f"the measurement gives {values} no chance at any state that the track may be in. Check the row, "
            "and that the measurement's entries are in range."
        )

    def is_wanted(self, entry: Entry) -> bool:
        """Whether it is no entry of an observation that is missing."""
        place = re.search(r"\.[\w.]+\[(\d+)\]", entry.key)
        return not place or int(place[1]) >= len(self.wanted) or bool(self.wanted[int(place[1])])

    def weights(self) -> str:
        for i, row in enumerate(self.mixture.weights):
            key = f"switching.{self.mixture.key}[{i - 1}]" if i else self.mixture.key
            if fault := self.not_finite(row) or checks.describe_invalid_weights(
                key, row, self.values, len(row)
            ):
                return fault
        return ""

    def covariance(self, j: int) -> str:
        component = self.mixture.components[j]
        noise = {
            (i, k): entry
            for (i, k), entry in component.noise.items()
            if self.wanted[k] and (component.noise_is_factor or self.wanted[i])
        }
        return (
            self.not_finite(noise.values())
            or checks.describe_invalid_covariance(
                component._replace(noise=noise), self.mixture.size, self.values
            )
            or f"{component.noise_key}: it is not positive semidefinite. Lower the entries off its diagonal."
        )

    def not_finite(self, entries: Iterable[Entry]) -> str:
        for entry in entries:
            if not np.isfinite(value := self.values[entry.node]):
                return self.missing(entry) or f"{entry}: it comes to {value}. It must be a finite number."
        return ""

    def missing(self, entry: Entry) -> str:
        """Blame a missing argument, but only one on the branches that were taken."""
        program, places = self.model.program, self.model.arguments
        inputs, firsts = (
            {place: name for name, place in each.items()} for each in (places.inputs, places.firsts)
        )
        waiting, visited = [entry.node], set()
        while waiting:
            if (node := waiting.pop()) in visited:
                continue
            visited.add(node)
            operation, operands, value = program.nodes[node]
            if operation == "argument" and np.isnan(self.values[node]):
                if int(value) in inputs:
                    return f"{entry} needs the input {inputs[int(value)]!r}, which is missing. Fill it in."
                if int(value) not in firsts:
                    name = self.model.observations[int(value) - places.observed_start]
                    return f"{entry} needs {name!r}, which is missing. Use where(isnan({name}), ...)."
                return f"{entry} needs a first value of {firsts[int(value)]!r}, and the track has none."
            if operation == "where" and not np.isnan(condition := self.values[operands[0]]):
                waiting.append(operands[1 if condition else 2])
            elif operation != "isnan":
                waiting.extend(operands)
        return ""
