"""A model and its rows, as the arrays that the kernels take."""

import threading
import weakref
from typing import NamedTuple

import numpy as np

from gmmf.kernels import structures as layout
from gmmf.kernels.filter.split_table import split_table
from gmmf.kernels.loader import Shape
from gmmf.kernels.structures import Floats, Limits, System, Terms, Tracks, Workspace
from gmmf.model import Model, limits, native
from gmmf.model.components import NoiseMixture
from gmmf.model.derivative import derivatives
from gmmf.model.schema import SECONDS
from gmmf.tracks import Rows


class _Compiled(NamedTuple):
    terms: list[Terms]
    libraries: list[native.Library]


_compiled: dict[int, _Compiled] = {}
_COMPILING = threading.Lock()


def shape_of(model: Model) -> Shape:
    return Shape(len(model.states), len(model.observations), model.nonlinear)


def limits_of(model: Model, stage: str) -> Limits:
    least, most, threshold = model.spec.reduction.of(stage)
    return Limits(least, most, float(threshold))


def system_of(model: Model) -> System:
    """The model for one thread's use, for as long as `model` is kept."""
    with _COMPILING:
        if id(model) not in _compiled:
            _compiled[id(model)] = _compile(model)
            weakref.finalize(model, _compiled.pop, id(model))
    prior, process, measurement = (
        terms._replace(
            **{name: getattr(terms, name).copy() for name in ("given", "ready", "weight", "arguments")}
        )
        for terms in _compiled[id(model)].terms
    )
    settings = model.spec.nonlinear
    pieces = {"none": 1, "adaptive": 0}.get(settings.split, settings.split) if model.nonlinear else 1
    splitting = layout.Splitting(
        settings.linearisation == "sigma-point",
        pieces,
        float(settings.tolerance),
        settings.max_pieces,
        *split_table(pieces or limits.PIECES),
    )
    return System(
        prior, process, measurement, splitting, limits_of(model, "predicted"), limits_of(model, "filtered")
    )


def candidates_of(model: Model) -> int:
    """The most components that any step holds before it is reduced."""
    slots = model.component_slots(smooth=False)
    return max(
        model.pieces(family, slots) * len(family.components) for family in (model.process, model.measurement)
    )


def workspace_of(model: Model, capacity: int) -> Workspace:
    """Room for one thread, to reduce up to `capacity` components."""
    n, p, _ = shape_of(model)
    slots, candidates = model.component_slots(smooth=False), candidates_of(model)
    return Workspace(
        process_pieces=layout.new_mixture(n, p, model.pieces(model.process, slots)),
        propagated=layout.new_mixture(n, p, candidates),
        predicted=layout.new_mixture(n, p, slots),
        measurement_pieces=layout.new_mixture(n, p, model.pieces(model.measurement, slots)),
        conditioned=layout.new_mixture(n, p, candidates),
        filtered=layout.new_mixture(n, p, slots),
        reducer=layout.new_reducer(n, capacity, _periods(model, model.states)),
    )


def tracks_of(rows: Rows, model: Model, added: np.ndarray | None = None) -> Tracks:
    offsets = np.array(rows.offsets, np.int64)
    starts = offsets[:-1][rows.lengths > 0]
    gap = sensor_gap = _gaps(rows.time, starts, model)
    if added is not None:
        real = np.flatnonzero(~added)
        sensor_gap = np.full(len(gap), np.nan)
        sensor_gap[real] = _gaps(rows.time[real], np.searchsorted(real, starts), model)
    if rows.time.dtype.kind == "M":
        t = _in_time_units(rows.time - np.repeat(rows.time[starts], rows.lengths[rows.lengths > 0]), model)
    else:
        t = np.require(rows.time, np.float64, ["C", "W", "A"])
    observed, inputs = _table(rows, model.observations), _table(rows, model.inputs)
    return Tracks(offsets, offsets[:-1].copy(), t, gap, sensor_gap, observed, inputs, _firsts(rows, model))


def _in_time_units(span: np.ndarray, model: Model) -> Floats:
    return span / np.timedelta64(SECONDS[model.spec.data.time_unit], "s")


def first_present(column: Floats, offsets: layout.Integers) -> layout.Integers:
    """Each trajectory's first row with a value; past its end if there is none."""
    present = np.append(np.flatnonzero(~np.isnan(column)), len(column))
    return present[np.searchsorted(present, offsets[:-1])]


def _gaps(time: np.ndarray, starts: np.ndarray, model: Model) -> Floats:
    gap = np.empty(len(time))
    if time.dtype.kind == "M":
        # Dates are subtracted as integers, so a short gap keeps its digits late in a long track.
        gap[1:] = _in_time_units(np.diff(time), model)
    else:
        np.subtract(time[1:], time[:-1], out=gap[1:])
    gap[starts] = 0
    return gap


def _table(rows: Rows, names: tuple[str, ...]) -> Floats:
    table = np.empty((len(rows.time), len(names)))
    for i, name in enumerate(names):
        table[:, i] = rows.columns[name]
    return table


def _firsts(rows: Rows, model: Model) -> Floats:
    firsts = np.full((len(rows.ids), len(model.columns)), np.nan)
    used = model.arguments_of(model.prior)
    for i, name in enumerate(model.columns):
        if 2 + len(model.inputs) + i in used:
            row = first_present(rows.columns[name], rows.offsets)
            found = row < rows.offsets[1:]
            firsts[found, i] = rows.columns[name][row[found]]
    return firsts


def _periods(model: Model, names: tuple[str, ...]) -> Floats:
    return np.array([model.spec.angles.get(name, 0) for name in names], np.float64)


def _compile(model: Model) -> _Compiled:
    built = [_terms(model, index, family) for index, family in enumerate(model.noise_mixtures)]
    return _Compiled([terms for terms, _ in built], [library for _, library in built])


def _terms(model: Model, index: int, family: NoiseMixture) -> tuple[Terms, native.Library]:
    """Entries that the parameters settle are written in now; native code writes the others for each row."""
    program, n = model.program, len(model.states)
    height = max(family.size, *(row + 1 for term in family.components for row, _ in term.noise))
    nodes = np.zeros((len(family.components), height, n + 1 + family.size), np.int64)
    functions = {}
    for j, term in enumerate(family.components):
        for (i, k), entry in term.matrix.items():
            nodes[j, i, k] = entry.node
        nodes[j, : len(term.offset), n] = [entry.node for entry in term.offset]
        for (i, k), entry in term.noise.items():
            nodes[j, i, n + 1 + k] = entry.node
        if results := [entry.node for entry in term.function]:
            slopes = [derivatives(program, results, state) for state in range(n)]
            functions[f"value{j}"] = results
            functions[f"slope{j}"] = np.array(slopes).T.ravel().tolist()

    # What a function takes from the row alone is worked out once a row, and kept after the arguments.
    arguments = model.arguments()
    results = [node for listed in functions.values() for node in listed]
    constant = {node for node in range(len(program.nodes)) if not program.degree[node]}
    shared = [i for i in program.needed_for(results, constant) if i in constant and program.nodes[i].operands]
    stored = {node: len(arguments) + place for place, node in enumerate(shared)}
    weights = np.array([[entry.node for entry in row] for row in family.weights])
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
        module.add_function(name, listed, stored, layout.WIDTH)
    library = module.compile()
    values = program.evaluate(arguments)
    terms = Terms(
        family=index,
        fill=library.addresses["fill"],
        functions=np.array(
            [
                [library.addresses.get(f"{part}{j}", 0) for part in ("value", "slope")]
                for j in range(len(nodes))
            ]
        ),
        kind=np.array(
            [
                layout.FACTOR_GIVEN * term.noise_is_factor
                + layout.CONTINUOUS * term.continuous
                + layout.FUNCTION * bool(term.function)
                for term in family.components
            ]
        ),
        given=values[nodes],
        ready=np.zeros(nodes.shape),
        weight=values[weights],
        arguments=np.append(arguments, np.full(len(stored) + 1, np.nan)),
        used=np.array(sorted(model.arguments_of(family)), np.int64),
        period=_periods(model, model.observations if index == layout.MEASUREMENT else model.states),
        state_period=_periods(model, model.states),
    )
    return terms, library
