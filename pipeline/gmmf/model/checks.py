"""What must hold across a model's keys, as far as can be told without data."""

import math

import numpy as np
from numpy.typing import NDArray

from gmmf.errors import ModelError
from gmmf.model import limits
from gmmf.model.components import Component, Entry, NoiseMixture
from gmmf.model.expression import suggest_name
from gmmf.model.schema import ModelSpec

WEIGHT_ROUNDING = 1e-6
COVARIANCE_ROUNDING = 1e-9
"""How far a correlation matrix may be from symmetric, or an eigenvalue of it below zero."""


def check_names(spec: ModelSpec) -> None:
    for key in ("states", "observations", "inputs"):
        names = getattr(spec, key)
        for i, name in enumerate(names):
            if not name.strip() or not name.isprintable():
                raise ModelError(f"{key}[{i}]: {name!r} is blank or unprintable. Give a name.")
            if name in names[:i]:
                raise ModelError(f"{key}: {name!r} is given twice. Give each name once.")
    owners = {"t": "the time", "dt": "the time step"}
    for key in ("states", "inputs", "parameters", "definitions"):
        for name in getattr(spec, key):
            if name in owners:
                raise ModelError(f"{key}: {name!r} already names {owners[name]}. Rename it.")
            owners[name] = f"one of the {key}"
    for name in spec.definitions:
        if name in spec.observations:
            raise ModelError(f"definitions: {name!r} already names one of the observations. Rename it.")
    columns = [*spec.observations, *spec.inputs]
    for key, used, known in (
        ("angles", spec.angles, [*spec.states, *spec.observations]),
        ("units", spec.units, [*spec.states, *columns, *spec.parameters]),
        ("data.columns", spec.data.columns, columns),
        ("data.lookup", spec.data.lookup, spec.inputs),
    ):
        for name in used:
            if name not in known:
                raise ModelError(f"{key}.{name}: the model has no such name. {suggest_name(name, known)}")
    if spec.data.wide and (len(spec.observations) > 1 or spec.data.trajectory or spec.data.geographic):
        raise ModelError(
            "data.wide: each column is then a trajectory of the one observation. Give the model only one, "
            "and no data.trajectory or data.geographic."
        )


def check_settings(spec: ModelSpec) -> None:
    for name, parameter in spec.parameters.items():
        if parameter.values and not parameter.per:
            raise ModelError(f'parameters.{name}.values: they go with per = "trajectory". Add that.')
        for track, value in [(None, parameter.value), *parameter.values.items()]:
            if not parameter.min <= value <= parameter.max:
                key = f"parameters.{name}" + ("" if track is None else f".values, for {track!r}")
                raise ModelError(
                    f"{key}: {value:g} is outside min = {parameter.min:g} and max = {parameter.max:g}. "
                    "Move the value or the bounds."
                )
    split = spec.nonlinear.split
    if split not in ("none", "adaptive") and not (type(split) is int and 1 <= split <= limits.SPLIT_SIZE):
        raise ModelError(
            f'nonlinear.split: {split!r:.60} will not do. Give "none", "adaptive" or '
            f"1 to {limits.SPLIT_SIZE}."
        )
    modes = 1
    for key in ("process", "measurement"):
        modes *= 1 if getattr(spec.switching, key) is None else len(getattr(spec, key))
    for stage in ("predicted", "filtered", "smoothed"):
        least, most, _ = spec.reduction.for_stage(stage)
        if least > most:
            raise ModelError(
                f"reduction: min_components ({least}) is above max_components ({most}) "
                f"for the {stage} stage. Lower the one or raise the other."
            )
        if most < modes and stage != "smoothed":
            raise ModelError(
                f"reduction.max_components: [switching] keeps {modes} modes apart, but the {stage} stage "
                f"may hold only {most} components. Raise it to {modes} or more."
            )


def check_values(mixture: NoiseMixture, values: NDArray[np.float64], known: NDArray[np.bool_]) -> None:
    """Check the entries whose nodes are `known`, given the `values` of all nodes."""
    for entry in mixture.entries():
        if known[entry.node] and not math.isfinite(values[entry.node]):
            raise ModelError(f"{entry}: it comes to {values[entry.node]}. It must be a finite number.")
    for i, row in enumerate(mixture.weights):
        key = f"switching.{mixture.key}[{i - 1}]" if i else mixture.key
        if fault := describe_invalid_weights(
            key, [entry for entry in row if known[entry.node]], values, len(row)
        ):
            raise ModelError(fault)
    for component in mixture.components:
        settled = all(known[entry.node] for entry in component.noise.values())
        for entry in component.others:
            if fault := _range_fault(entry, values[entry.node] if known[entry.node] else None):
                raise ModelError(f"{entry}: {fault}")
        _check_limits([entry for entry in component.others if known[entry.node]], values)
        if settled and (fault := describe_invalid_covariance(component, mixture.size, values)):
            raise ModelError(fault)


def _check_limits(entries: list[Entry], values: NDArray[np.float64]) -> None:
    uppers = {entry.key: entry for entry in entries if ".censored.upper" in entry.key}
    for lower in (entry for entry in entries if ".censored.lower" in entry.key):
        upper = uppers.get(lower.key.replace(".lower", ".upper"))
        if upper and values[lower.node] > values[upper.node]:
            raise ModelError(f"{lower}: it is above {upper}. Swap them.")


def _range_fault(entry: Entry, value: float | None) -> str:
    """Of a distribution's own parameter. `value` is None where it changes from row to row."""
    key = entry.key.partition(".")[2].partition("[")[0]
    if key == "dof" and value is None:
        return "it must not change from row to row. Use only parameters."
    if value is None:
        return ""
    if key == "dof" and value < 1:
        return f"it comes to {value:g}. It must be at least 1."
    if key == "dispersion" and value <= 0:
        return f"it comes to {value:g}. It must be positive."
    if key == "trials" and (value < 0 or not float(value).is_integer()):
        return f"it comes to {value:g}. It must be a whole number."
    return ""


def describe_invalid_weights(key: str, weights: list[Entry], values: NDArray[np.float64], count: int) -> str:
    """What is wrong with these of a mixture's `count` weights, if anything."""
    for entry in weights:
        if values[entry.node] < -WEIGHT_ROUNDING:
            return f"{entry}: it comes to {values[entry.node]:g}. A weight must not be negative."
    total = sum(values[entry.node] for entry in weights)
    if len(weights) == count and abs(total - 1) > WEIGHT_ROUNDING:
        return f"{key}: the weights sum to {total:.8g}. Make them sum to 1."
    return ""


def describe_invalid_covariance(component: Component, size: int, values: NDArray[np.float64]) -> str:
    """Why the noise of `component` is no covariance, if it is not."""
    if component.noise_is_factor:
        return ""
    cov = np.zeros((size, size))
    for (i, k), entry in component.noise.items():
        value = values[entry.node]
        cov[i, k] = value if math.isfinite(value) else np.nan_to_num(value)
        if i == k and cov[i, i] < 0:
            return f"{entry}: it comes to {cov[i, i]:g}. A variance must not be negative."
    scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1e-100))
    with np.errstate(over="ignore"):
        correlation = np.clip(cov / scale / scale[:, None], -1e100, 1e100)
    if np.abs(correlation - correlation.T).max() > COVARIANCE_ROUNDING:
        return f"{component.noise_key}: it is not symmetric. Mirror it, or give a factor as sqrt_cov."
    if np.linalg.eigvalsh(correlation)[0] < -COVARIANCE_ROUNDING:
        return f"{component.noise_key}: it is not positive semidefinite. Lower the entries off its diagonal."
    return ""
