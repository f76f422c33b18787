"""A model's noise mixtures as the kernels take them: arrays of entries, and native code that updates them."""

import threading
import weakref
from typing import Any, NamedTuple

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.kernels.compiler.machine_code import Library
from gmmf.kernels.compiler.sizes import WIDTH
from gmmf.kernels.faults import MEASUREMENT
from gmmf.kernels.structures import (
    CDF,
    CONTINUOUS,
    DERIVATIVE,
    FACTOR_GIVEN,
    FUNCTION,
    GAP,
    INTEGRATED,
    NOT_PREPARED,
    VARYING_NOISE,
    CompiledNoise,
)
from gmmf.model import Model, native
from gmmf.model.components import TAIL_VARIANCE_RATIO, Component, NoiseMixture
from gmmf.model.derivative import derivatives
from gmmf.model.factors import LikelihoodFactor, linear_predictors
from gmmf.model.program import ONE, ZERO, Program


class _Template(NamedTuple):
    """What holds for all values of the parameters."""

    entries: Integers
    weights: Integers
    variances: Integers
    """All three hold nodes."""
    scratch: int
    fixed: dict[str, Any]
    """The other fields of `CompiledNoise`."""
    library: Library


_templates: "weakref.WeakKeyDictionary[Program, dict[Any, list[_Template]]]" = weakref.WeakKeyDictionary()
_COMPILING = threading.Lock()


def build_noise(model: Model, residuals: bool = False) -> list[CompiledNoise]:
    """The prior, the process and the measurement for one thread's use, for as long as `model` is kept."""
    residuals = residuals and model.measurement.needs_quadrature
    with _COMPILING:
        known = _templates.setdefault(model.program, {})
        if (key := (residuals, model.track_parameters)) not in known:
            known[key] = [_compile(model, *each, residuals) for each in enumerate(model.noise_mixtures)]
    arguments = model.arguments.without_row()
    values = model.program.evaluate(arguments)
    return [
        CompiledNoise(
            entries=values[template.entries],
            prepared=np.zeros(template.entries.shape),
            rates=np.zeros(
                template.entries.shape if (template.fixed["kind"] & CONTINUOUS).any() else (0, 0, 0)
            ),
            discretised_gap=np.full(1, np.nan),
            prepared_outputs=np.full(1, NOT_PREPARED),
            weight=values[template.weights],
            arguments=np.append(arguments, np.full(template.scratch, np.nan)),
            is_tail=(values[template.variances] > TAIL_VARIANCE_RATIO).astype(np.int64),
            inlier=model.nominal_measurement,
            **template.fixed,
        )
        for template in known[key]
    ]


def angle_periods(model: Model, names: tuple[str, ...]) -> Floats:
    return np.array([model.spec.angles.get(name, 0) for name in names], np.float64)


def _compile(model: Model, role: int, mixture: NoiseMixture, residuals: bool) -> _Template:
    components = [member.component for member in mixture.members]
    nodes, weights = _entry_nodes(mixture, len(model.states)), np.array(mixture.member_weights)
    factors = [factor for component in components for factor in component.factors]
    each = [_functions_of(model, component) for component in components]
    each += [_functions_of_factor(model, factor, residuals) for factor in factors]
    library, scratch = _native_code(
        model,
        {f"f{i}_{k}": listed for i, some in enumerate(each) for k, listed in enumerate(some) if listed},
        nodes,
        weights,
    )
    addresses = [
        [library.addresses.get(f"f{i}_{k}", 0) for k in range(len(some))] for i, some in enumerate(each)
    ]
    about = [
        [factor.column, factor.unimodal, len(linear_predictors(model.program, factor))] for factor in factors
    ]
    pieces = model.split_capacity(mixture, model.component_slots(smooth=False))
    fixed = {
        "role": role,
        "fill": library.addresses["fill"],
        "functions": np.array(addresses[: len(components)], np.int64),
        "factors": np.array(
            [a + b for a, b in zip(about, addresses[len(components) :], strict=True)], np.int64
        ).reshape(-1, CDF + 1),
        "first_factor": np.cumsum([0, *(len(component.factors) for component in components)]),
        "extra_components": model.extra_quadrature_slots(pieces),
        "model_component": np.array([member.parent for member in mixture.members]),
        "kind": np.array([_kind(component) for component in components]),
        "row_arguments": np.array(sorted(_used(model, mixture)), np.int64),
        "track_parameters": np.array(
            [model.arguments.parameters[name] for name in model.track_parameters], np.int64
        ),
        "first_values": model.arguments.first_values_start,
        "observed_values": model.arguments.observed_start,
        "period": angle_periods(model, model.observations if role == MEASUREMENT else model.states),
        "state_period": angle_periods(model, model.states),
    }
    variances = np.array(
        [member.variance_ratio if role == MEASUREMENT else ONE for member in mixture.members]
    )
    return _Template(nodes, weights, variances, scratch, fixed, library)


def _used(model: Model, mixture: NoiseMixture) -> set[int]:
    """Rates are discretised over the gap in any case, and need not be evaluated again for that."""
    by_entry = any(GAP in model.program.arguments[entry.node] for entry in mixture.entries())
    return model.arguments_of(mixture) - (set() if by_entry or mixture.has_ode else {GAP})


def _kind(component: Component) -> int:
    flags = {
        FACTOR_GIVEN: component.noise_is_factor,
        CONTINUOUS: component.continuous and not component.function,
        FUNCTION: component.function,
        VARYING_NOISE: component.noise_function,
        DERIVATIVE: component.continuous and component.function,
        INTEGRATED: component.factors,
    }
    return sum(bit for bit, holds in flags.items() if holds)


def _entry_nodes(mixture: NoiseMixture, states: int) -> Integers:
    """The node of each entry of `CompiledNoise.entries`."""
    components = [member.component for member in mixture.members]
    height = max([mixture.size, *(row + 1 for component in components for row, _ in component.noise)])
    nodes = np.zeros((len(components), height, states + 1 + mixture.size), np.int64)
    for j, component in enumerate(components):
        for (i, k), entry in component.matrix.items():
            nodes[j, i, k] = entry.node
        nodes[j, : len(component.offset), states] = [entry.node for entry in component.offset]
        for (i, k), entry in component.noise.items():
            nodes[j, i, states + 1 + k] = entry.node
    return nodes


def _functions_of(model: Model, component: Component) -> list[list[int]]:
    """The results of each function in a row of `CompiledNoise.functions`; none where there is no function."""
    values, states = [entry.node for entry in component.function], range(len(model.states))
    noise = [component.noise_function.get((i, k), ZERO) for i in states for k in states]
    return [values, _jacobian(model, values), noise if component.noise_function else []]


def _functions_of_factor(model: Model, factor: LikelihoodFactor, residuals: bool) -> list[list[int]]:
    gradients = _jacobian(model, linear_predictors(model.program, factor)) or [ZERO]
    return [
        gradients,
        [factor.log_density],
        [factor.deviance],
        [factor.cdf] if residuals and factor.cdf is not None else [],
    ]


def _jacobian(model: Model, results: list[int]) -> list[int]:
    slopes = [derivatives(model.program, results, state) for state in range(len(model.states))]
    return np.array(slopes, np.int64).T.ravel().tolist()


def _native_code(
    model: Model, functions: dict[str, list[int]], nodes: Integers, weights: Integers
) -> tuple[Library, int]:
    """It writes the entries that the parameters alone do not settle. Also give the scratch that it needs."""
    program = model.program
    # What a function takes from the row alone is worked out once a row, and kept after the arguments.
    results = [node for listed in functions.values() for node in listed]
    constant = {node for node in range(len(program.nodes)) if not program.degree[node]}
    shared = [i for i in program.needed_for(results, constant) if i in constant and program.nodes[i].operands]
    stored = {node: place for place, node in enumerate(shared, len(model.arguments.without_row()))}
    own = {model.arguments.parameters[name] for name in model.track_parameters}
    varies = np.array(
        [
            not model.is_fixed(node) or bool(own & program.arguments[node])
            for node in range(len(program.nodes))
        ]
    )
    module = native.NativeModule(program)
    module.add_filler(
        "fill",
        [
            {place: node for node, place in stored.items()},
            {int(place): int(nodes.flat[place]) for place in np.flatnonzero(varies[nodes])},
            # The kernel normalises these in place, so all are written afresh.
            dict(enumerate(weights.ravel().tolist())),
        ],
    )
    for name, listed in functions.items():
        module.add_function(name, listed, stored, WIDTH)
    return module.compile(), len(stored)
