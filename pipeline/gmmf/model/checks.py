"""The checks of a model that the schema cannot make: across keys, and of the values of expressions."""

import math

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Floats
from gmmf.distributions.records import ScaleMixture
from gmmf.errors import ModelError
from gmmf.model import limits
from gmmf.model.components import Component, Entry, NoiseMixture
from gmmf.model.expression import suggest_name
from gmmf.model.schema import STAGES, ModelSpec
from gmmf.plurals import format_count

WEIGHT_ROUNDING = 1e-6
"""How far a weight may be below 0, or a sum of weights from 1."""
COVARIANCE_ROUNDING = 1e-9
"""How far a correlation matrix may be from symmetric, or an eigenvalue of it below zero."""


def check_names(spec: ModelSpec) -> None:
    """Check that the model's names are printable and distinct, and that other keys use only those names."""
    for key in ("states", "observations", "inputs"):
        names = getattr(spec, key)
        for i, name in enumerate(names):
            if not name.strip() or not name.isprintable():
                raise ModelError(f"{key}[{i}]: {name!r} is blank or unprintable. Give a name.")
            if name in names[:i]:
                raise ModelError(f"{key}: {name!r} is given twice. Give each name once.")
    meanings = {"t": "the time", "dt": "the time step"}
    for key in ("states", "inputs", "parameters", "definitions"):
        for name in getattr(spec, key):
            if name in meanings:
                raise ModelError(f"{key}: {name!r} already names {meanings[name]}. Rename it.")
            meanings[name] = f"one of the {key}"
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
    """Check the parameters against their bounds, `nonlinear.split`, and the limits of each reduction."""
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
    for stage in STAGES:
        minimum, maximum, _ = spec.reduction.for_stage(stage)
        if minimum > maximum:
            raise ModelError(
                f"reduction: min_components ({minimum}) is above max_components ({maximum}) "
                f"for the {stage} stage. Lower the one or raise the other."
            )
        if maximum < modes and stage != "smoothed":
            raise ModelError(
                f"reduction.max_components: [switching] keeps {modes} modes apart, but the {stage} stage "
                f"may hold only {format_count(maximum, 'component')}. Raise it to {modes} or more."
            )


def check_values(mixture: NoiseMixture, values: Floats, is_fixed: NDArray[np.bool_]) -> None:
    """Check the entries of a mixture that depend on neither the data nor the states.

    `values` has the value of every node, and `is_fixed` marks the nodes whose values are known so early.
    """
    for entry in mixture.entries():
        if is_fixed[entry.node] and not math.isfinite(values[entry.node]):
            raise ModelError(f"{entry}: it comes to {values[entry.node]}. It must be a finite number.")
    for i, row in enumerate(mixture.weights):
        key = f"switching.{mixture.key}[{i - 1}]" if i else mixture.key
        fixed_weights = [entry for entry in row if is_fixed[entry.node]]
        if message := describe_invalid_weights(key, fixed_weights, values, len(row)):
            raise ModelError(message)
    for component in mixture.components:
        _check_arguments(component, values, is_fixed)
        for lower, upper in component.censoring:
            if lower and upper and values[lower.node] > values[upper.node]:  # One from the data is NaN.
                raise ModelError(f"{lower}: it is above {upper}. Swap them.")
        noise_is_fixed = all(is_fixed[entry.node] for entry in component.noise.values())
        if noise_is_fixed and (message := describe_invalid_covariance(component, mixture.size, values)):
            raise ModelError(message)


def _check_arguments(component: Component, values: Floats, is_fixed: NDArray[np.bool_]) -> None:
    """Check the arguments of a component's distribution, such as `dof`, by the rules in its record."""
    for argument in component.distribution.arguments:
        for entry in component.arguments[argument.key]:
            value = values[entry.node]
            if is_fixed[entry.node] and not argument.is_valid(value):
                raise ModelError(f"{entry}: it comes to {value:g}. It must be {argument.requirement}.")
            if not is_fixed[entry.node] and isinstance(component.distribution, ScaleMixture):
                raise ModelError(f"{entry}: it must not change from row to row. Use only parameters.")


def describe_invalid_weights(key: str, weights: list[Entry], values: Floats, count: int) -> str:
    """Return the error message for a negative weight or a sum other than 1, or "" if there is no error.

    `values` has the value of every node. The sum is checked only if `weights` has all `count` of the weights.
    """
    for entry in weights:
        if values[entry.node] < -WEIGHT_ROUNDING:
            return f"{entry}: it comes to {values[entry.node]:g}. A weight must not be negative."
    total = sum(values[entry.node] for entry in weights)
    if len(weights) == count and abs(total - 1) > WEIGHT_ROUNDING:
        return f"{key}: the weights sum to {total:.8g}. Make them sum to 1."
    return ""


def describe_invalid_covariance(component: Component, size: int, values: Floats) -> str:
    """Return the error message if a component's noise is not symmetric and positive semidefinite, or else "".

    `values` has the value of every node. The test is made on the correlation matrix, so units do not matter.
    """
    if component.noise_is_factor:
        return ""
    cov = np.zeros((size, size))
    for (i, k), entry in component.noise.items():
        cov[i, k] = values[entry.node]
        if i == k and cov[i, i] < 0:
            return f"{entry}: it comes to {cov[i, i]:g}. A variance must not be negative."
    cov = np.nan_to_num(cov)
    sd = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1e-100))
    with np.errstate(over="ignore"):
        correlation = np.clip(cov / sd / sd[:, None], -1e100, 1e100)
    if np.abs(correlation - correlation.T).max() > COVARIANCE_ROUNDING:
        return f"{component.noise_key}: it is not symmetric. Mirror it, or give a factor as sqrt_cov."
    if np.linalg.eigvalsh(correlation)[0] < -COVARIANCE_ROUNDING:
        return f"{component.noise_key}: it is not positive semidefinite. Lower the entries off its diagonal."
    return ""
