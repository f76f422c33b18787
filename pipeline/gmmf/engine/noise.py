"""A model's noise mixtures as the kernels take them: arrays of entries, and native code that updates them."""

import threading
import weakref
from typing import Any, NamedTuple

import numpy as np

from gmmf.kernels.compiler.machine_code import Library
from gmmf.kernels.compiler.sizes import WIDTH
from gmmf.kernels.faults import MEASUREMENT
from gmmf.kernels.structures import (
    CONTINUOUS,
    FACTOR_GIVEN,
    FUNCTION,
    NOT_READY,
    CompiledNoise,
    Floats,
    Integers,
)
from gmmf.model import Model, native
from gmmf.model.components import Component, NoiseMixture
from gmmf.model.derivative import derivatives
from gmmf.model.program import Program


class _Template(NamedTuple):
    """What holds for all values of the parameters."""

    entries: Integers
    weights: Integers
    """Both hold nodes."""
    scratch: int
    fixed: dict[str, Any]
    """The other fields of `CompiledNoise`."""
    library: Library


_templates: "weakref.WeakKeyDictionary[Program, list[_Template]]" = weakref.WeakKeyDictionary()
_COMPILING = threading.Lock()


def compiled_noise(model: Model) -> list[CompiledNoise]:
    """The prior, the process and the measurement for one thread's use, for as long as `model` is kept."""
    with _COMPILING:
        if model.program not in _templates:
            _templates[model.program] = [_compile(model, *each) for each in enumerate(model.noise_mixtures)]
        templates = _templates[model.program]
    arguments = model.arguments.unknown()
    values = model.program.evaluate(arguments)
    return [
        CompiledNoise(
            given=values[template.entries],
            ready=np.zeros(template.entries.shape),
            ready_outputs=np.full(1, NOT_READY),
            weight=values[template.weights],
            arguments=np.append(arguments, np.full(template.scratch, np.nan)),
            **template.fixed,
        )
        for template in templates
    ]


def periods(model: Model, names: tuple[str, ...]) -> Floats:
    return np.array([model.spec.angles.get(name, 0) for name in names], np.float64)


def _compile(model: Model, role: int, mixture: NoiseMixture) -> _Template:
    nodes = _entry_nodes(mixture, len(model.states))
    weights = np.array([[entry.node for entry in row] for row in mixture.weights])
    library, scratch = _native_code(model, mixture, nodes, weights)
    addresses = library.addresses
    fixed = {
        "role": role,
        "fill": addresses["fill"],
        "functions": np.array(
            [[addresses.get(f"{part}{j}", 0) for part in ("value", "slope")] for j in range(len(nodes))]
        ),
        "kind": np.array([_kind(component) for component in mixture.components]),
        "used": np.array(sorted(model.arguments_of(mixture)), np.int64),
        "first_values": model.arguments.first_values,
        "period": periods(model, model.observations if role == MEASUREMENT else model.states),
        "state_period": periods(model, model.states),
    }
    return _Template(nodes, weights, scratch, fixed, library)


def _kind(component: Component) -> int:
    return (
        FACTOR_GIVEN * component.noise_is_factor
        + CONTINUOUS * component.continuous
        + FUNCTION * bool(component.function)
    )


def _entry_nodes(mixture: NoiseMixture, states: int) -> Integers:
    """The node of each entry of `CompiledNoise.given`."""
    height = max(mixture.size, *(row + 1 for component in mixture.components for row, _ in component.noise))
    nodes = np.zeros((len(mixture.components), height, states + 1 + mixture.size), np.int64)
    for j, component in enumerate(mixture.components):
        for (i, k), entry in component.matrix.items():
            nodes[j, i, k] = entry.node
        nodes[j, : len(component.offset), states] = [entry.node for entry in component.offset]
        for (i, k), entry in component.noise.items():
            nodes[j, i, states + 1 + k] = entry.node
    return nodes


def _native_code(
    model: Model, mixture: NoiseMixture, nodes: Integers, weights: Integers
) -> tuple[Library, int]:
    """It writes the entries that the parameters alone do not settle. Also give the scratch that it needs."""
    program, functions = model.program, {}
    for j, component in enumerate(mixture.components):
        if results := [entry.node for entry in component.function]:
            slopes = [derivatives(program, results, state) for state in range(len(model.states))]
            functions[f"value{j}"] = results
            functions[f"slope{j}"] = np.array(slopes).T.ravel().tolist()

    # What a function takes from the row alone is worked out once a row, and kept after the arguments.
    results = [node for listed in functions.values() for node in listed]
    constant = {node for node in range(len(program.nodes)) if not program.degree[node]}
    shared = [i for i in program.needed_for(results, constant) if i in constant and program.nodes[i].operands]
    stored = {node: place for place, node in enumerate(shared, len(model.arguments.unknown()))}
    varies = np.array([not model.is_fixed(node) for node in range(len(program.nodes))])
    module = native.Module(program)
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
