"""A model's noise mixtures as the kernels take them: arrays of entries, and native code that updates them.

A node is an index into the model's `Program`, the list of operations that computes every entry.
"""

import threading
import weakref
from typing import Any, NamedTuple

import numpy as np

from gmmf.array_types import Floats, Integers
from gmmf.kernels import structures
from gmmf.kernels.compiler.machine_code import Library
from gmmf.kernels.compiler.sizes import WIDTH
from gmmf.kernels.faults import MEASUREMENT, PRIOR, PROCESS
from gmmf.kernels.structures import CDF, GAP, NOT_PREPARED, CompiledNoise
from gmmf.model import Model, native
from gmmf.model.capacity import extra_quadrature_slots, split_capacity
from gmmf.model.components import TAIL_VARIANCE_RATIO, Component, NoiseMixture
from gmmf.model.derivative import derivatives
from gmmf.model.factors import LikelihoodFactor, linear_predictors
from gmmf.model.forcing import time_to_breakpoint
from gmmf.model.program import ONE, ZERO, Program
from gmmf.model.support import support_slack


class _NoiseTemplate(NamedTuple):
    """What a `CompiledNoise` has that does not depend on the parameters' values, so that a fit reuses it."""

    entry_nodes: Integers
    weight_nodes: Integers
    variance_ratio_nodes: Integers
    scratch_size: int
    """The number of intermediate values that the native code keeps after the arguments."""
    constant_fields: dict[str, Any]
    library: Library
    """The native code, which must stay loaded while its addresses are in use."""

    @property
    def has_rates(self) -> bool:
        """Whether any component is linear in continuous time, and so has rates to discretise."""
        return bool((self.constant_fields["kind"] & structures.CONTINUOUS).any())


_templates: weakref.WeakKeyDictionary[Program, dict[Any, list[_NoiseTemplate]]] = weakref.WeakKeyDictionary()
_COMPILING = threading.Lock()


def build_noise(model: Model, residuals: bool = False) -> list[CompiledNoise]:
    """Build the prior, the process and the measurement for `build_system`, with the parameters' values.

    The native code is compiled once for all the models that share a `Program`. With `residuals`, it includes
    the cdfs of a measurement that needs quadrature.
    """
    residuals = residuals and model.measurement.needs_quadrature
    with _COMPILING:
        templates, key = _templates.setdefault(model.program, {}), (residuals, model.track_parameters)
        if key not in templates:
            templates[key] = [
                _compile_noise(model, role, residuals) for role in (PRIOR, PROCESS, MEASUREMENT)
            ]
    arguments = model.arguments.without_row()
    values = model.program.evaluate(arguments)
    return [
        CompiledNoise(
            entries=values[template.entry_nodes],
            prepared=np.zeros(template.entry_nodes.shape),
            rates=np.zeros(template.entry_nodes.shape if template.has_rates else (0, 0, 0)),
            discretised_gap=np.full(1, np.nan),
            prepared_outputs=np.full(1, NOT_PREPARED),
            weight=values[template.weight_nodes],
            arguments=np.append(arguments, np.full(template.scratch_size, np.nan)),
            is_tail=(values[template.variance_ratio_nodes] > TAIL_VARIANCE_RATIO).astype(np.int64),
            inlier=model.nominal_measurement,
            **template.constant_fields,
        )
        for template in templates[key]
    ]


def angle_periods(model: Model, names: tuple[str, ...]) -> Floats:
    """Return the period of each named state or observation that is an angle, and 0 for the others."""
    return np.array([model.spec.angles.get(name, 0) for name in names], np.float64)


def _compile_noise(model: Model, role: int, residuals: bool) -> _NoiseTemplate:
    """Compile the native code of the prior, the process or the measurement, and lay out its arrays.

    `role` says which. With `residuals`, the code includes each likelihood factor's cdf, from which residuals
    are computed.
    """
    mixture = model.noise_mixtures[role]
    components = [member.component for member in mixture.members]
    factors = [factor for component in components for factor in component.factors]
    entry_nodes, weight_nodes = _entry_nodes(mixture, len(model.states)), np.array(mixture.member_weights)
    # There is a row of functions for each component, then for each factor. An absent function's address is 0.
    rows = [_component_functions(model, component) for component in components]
    rows += [_factor_functions(model, factor, residuals) for factor in factors]
    functions = {f"f{i}_{k}": nodes for i, row in enumerate(rows) for k, nodes in enumerate(row) if nodes}
    library, scratch_size = _compile_native_code(model, functions, entry_nodes, weight_nodes)
    addresses = [
        [library.addresses.get(f"f{i}_{k}", 0) for k in range(len(row))] for i, row in enumerate(rows)
    ]
    factor_rows = [
        [factor.column, factor.unimodal, len(linear_predictors(model.program, factor)), *addresses[i]]
        for i, factor in enumerate(factors, len(components))
    ]
    split_size = split_capacity(model, mixture, model.component_slots(smooth=False))
    constant_fields = {
        "role": role,
        "fill": library.addresses["fill"],
        "functions": np.array(addresses[: len(components)], np.int64),
        "factors": np.array(factor_rows, np.int64).reshape(-1, CDF + 1),
        "first_factor": np.cumsum([0, *(len(component.factors) for component in components)]),
        "extra_components": extra_quadrature_slots(model, split_size),
        "model_component": np.array([member.parent for member in mixture.members]),
        "kind": np.array([_kind_flags(component) for component in components]),
        "row_arguments": np.array(sorted(_row_arguments(model, mixture)), np.int64),
        "track_parameters": np.array(_track_parameter_indices(model), np.int64),
        "first_values": model.arguments.first_values_start,
        "observed_values": model.arguments.observed_start,
        "period": angle_periods(model, model.observations if role == MEASUREMENT else model.states),
        "state_period": angle_periods(model, model.states),
    }
    ratio_nodes = np.array([each.variance_ratio if role == MEASUREMENT else ONE for each in mixture.members])
    return _NoiseTemplate(entry_nodes, weight_nodes, ratio_nodes, scratch_size, constant_fields, library)


def _track_parameter_indices(model: Model) -> list[int]:
    """Return the indices among the arguments of the parameters that have a value for each track."""
    return [model.arguments.parameters[name] for name in model.track_parameters]


def _row_arguments(model: Model, mixture: NoiseMixture) -> set[int]:
    """Return the indices of the arguments whose change means that the mixture must be evaluated again.

    The gap is left out if it only discretises constant rates, which the kernel does in any case.
    """
    in_entries = any(GAP in model.program.arguments[entry.node] for entry in mixture.entries())
    return model.arguments_of(mixture) - (set() if in_entries or mixture.has_ode else {GAP})


def _kind_flags(component: Component) -> int:
    """Return the component's bits of `CompiledNoise.kind`."""
    flags = {
        structures.FACTOR_GIVEN: component.noise_is_factor,
        structures.CONTINUOUS: component.continuous and not component.function,
        structures.FUNCTION: component.function,
        structures.VARYING_NOISE: component.noise_function,
        structures.DERIVATIVE: component.continuous and component.function,
        structures.INTEGRATED: component.factors,
    }
    return sum(bit for bit, is_set in flags.items() if is_set)


def _entry_nodes(mixture: NoiseMixture, states: int) -> Integers:
    """Return the node of each cell of `CompiledNoise.entries`: each component's [matrix, offset, noise]."""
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


def _component_functions(model: Model, component: Component) -> list[list[int]]:
    """Return the output nodes of a component's function, Jacobian, noise factor and time to a breakpoint.

    Each is [] if the component has none.
    """
    values, states = [entry.node for entry in component.function], range(len(model.states))
    noise = [component.noise_function.get((i, k), ZERO) for i in states for k in states]
    is_ode = component.continuous and component.function
    time = time_to_breakpoint(model.program, values, noise) if is_ode else None
    return [
        values,
        _jacobian(model, values),
        noise if component.noise_function else [],
        [time] if time else [],
    ]


def _factor_functions(model: Model, factor: LikelihoodFactor, residuals: bool) -> list[list[int]]:
    """Return the output nodes of a factor's gradients, log density, deviance, slack and cdf.

    The slack is followed by its gradient. The cdf is [] unless it is needed for `residuals`.
    """
    gradients = _jacobian(model, linear_predictors(model.program, factor)) or [ZERO]
    cdf = [factor.cdf] if residuals and factor.cdf is not None else []
    slack = None if factor.distribution else support_slack(model.program, factor.log_density)
    slack_and_gradient = [slack, *_jacobian(model, [slack])] if slack else []
    return [gradients, [factor.log_density], [factor.deviance], slack_and_gradient, cdf]


def _jacobian(model: Model, outputs: list[int]) -> list[int]:
    """Return the nodes of the derivatives of `outputs` by the states, flattened from (output, state)."""
    columns = [derivatives(model.program, outputs, state) for state in range(len(model.states))]
    return np.array(columns, np.int64).T.ravel().tolist()


def _compile_native_code(
    model: Model, functions: dict[str, list[int]], entry_nodes: Integers, weight_nodes: Integers
) -> tuple[Library, int]:
    """Compile the `functions`, each given by its output nodes, and "fill", which updates entries and weights.

    What the functions compute from the row alone, without the state, "fill" computes once and stores after
    the arguments. Return the code and the number of those scratch values.
    """
    program = model.program
    outputs = [node for nodes in functions.values() for node in nodes]
    stateless = {node for node in range(len(program.nodes)) if not program.degree[node]}
    hoisted = [
        i for i in program.needed_for(outputs, stateless) if i in stateless and program.nodes[i].operands
    ]
    scratch = dict(enumerate(hoisted, len(model.arguments.without_row())))
    per_track = set(_track_parameter_indices(model))
    varying_entries = {
        index: node
        for index, node in enumerate(entry_nodes.ravel().tolist())
        if not model.is_fixed(node) or per_track & program.arguments[node]
    }
    module = native.NativeModule(program)
    # The kernel normalises the weights in place, so all of them are written each time.
    module.add_filler("fill", [scratch, varying_entries, dict(enumerate(weight_nodes.ravel().tolist()))])
    for name, nodes in functions.items():
        module.add_function(name, nodes, {node: index for index, node in scratch.items()}, WIDTH)
    return module.compile(), len(scratch)
