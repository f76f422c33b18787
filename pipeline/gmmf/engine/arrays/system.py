"""A model as the arrays that the kernels take."""

from functools import partial

from gmmf.engine.arrays.noise import compiled_noise, periods
from gmmf.kernels.compiler.sizes import WIDE, WIDTH, Shape
from gmmf.kernels.filter.split_table import split_table
from gmmf.kernels.quadrature.patterns import patterns
from gmmf.kernels.structures import (
    PREDICTORS,
    BatchedSystem,
    ReductionLimits,
    SmootherWorkspace,
    Splitting,
    System,
    Workspace,
)
from gmmf.kernels.workspace import new_batched_noise, new_batched_reducer, new_mixture, new_reducer
from gmmf.model import Model, limits

_MOST_BATCHED, _STATES_BATCHED = 32, 8
"""With more components before a reduction, or more states, a track in each lane is no faster."""


def kernel_shape(model: Model) -> Shape:
    return Shape(
        len(model.states),
        len(model.observations),
        model.nonlinear,
        model.measurement.needs_quadrature or model.process.has_ode,
    )


def limits_of(model: Model, stage: str) -> ReductionLimits:
    min_components, max_components, threshold = model.spec.reduction.for_stage(stage)
    return ReductionLimits(min_components, max_components, float(threshold))


def build_system(model: Model, residuals: bool = False) -> System:
    """The model for one thread's use, for as long as `model` is kept."""
    prior, process, measurement = compiled_noise(model, residuals)
    quadrature = patterns(int(measurement.factors[:, PREDICTORS].max(initial=0)))
    settings = model.spec.nonlinear
    pieces = {"none": 1, "adaptive": 0}.get(settings.split, settings.split) if model.nonlinear else 1
    splitting = Splitting(
        settings.linearisation == "sigma-point",
        pieces,
        float(settings.tolerance),
        settings.max_pieces,
        *split_table(pieces or limits.SPLIT_SIZE),
    )
    return System(
        prior,
        process,
        measurement,
        splitting,
        quadrature,
        limits_of(model, "predicted"),
        limits_of(model, "filtered"),
    )


def most_candidates(model: Model) -> int:
    """The most components that any step holds before it is reduced."""
    slots = model.component_slots(smooth=False)
    return max(model.candidate_capacity(mixture, slots) for mixture in (model.process, model.measurement))


def allocate_workspace(model: Model, capacity: int = 0, lanes: int = WIDTH) -> Workspace:
    """Room for one thread, to filter, and to reduce up to `capacity` components."""
    shape = kernel_shape(model)
    slots, candidates = model.component_slots(smooth=False), most_candidates(model)
    mixture = partial(new_mixture, shape, lanes=lanes)
    return Workspace(
        process_split=mixture(model.split_capacity(model.process, slots)),
        propagated=mixture(candidates),
        predicted=mixture(slots),
        measurement_split=mixture(model.split_capacity(model.measurement, slots)),
        conditioned=mixture(candidates),
        filtered=mixture(slots),
        reducer=new_reducer(shape, max(capacity, candidates), periods(model, model.states), lanes),
    )


def laned_system_of(model: Model, system: System, lanes: int) -> BatchedSystem:
    return BatchedSystem(
        *(
            new_batched_noise(kernel_shape(model), noise, lanes)
            for noise in (system.process, system.measurement)
        )
    )


def mixes_batched(model: Model) -> bool:
    """Whether the model's mixtures can be filtered with a track in each lane, and gain by it."""
    heavy = model.process.heavy_tailed or model.measurement.heavy_tailed
    plain = not (model.nonlinear or model.switches or heavy or model.spec.angles or model.is_gaussian)
    return plain and most_candidates(model) <= _MOST_BATCHED and len(model.states) <= _STATES_BATCHED


def batched_workspace_of(model: Model) -> Workspace:
    """Room for one thread, to filter a track in each lane."""
    shape, slots, candidates = (
        kernel_shape(model),
        model.component_slots(smooth=False),
        most_candidates(model),
    )
    sizes = (0, candidates, slots) * 2
    mixtures = (new_mixture(shape, size * WIDE, WIDE) for size in sizes)
    return Workspace._make([*mixtures, new_batched_reducer(shape, candidates, periods(model, model.states))])


def smoothing_room(model: Model) -> tuple[Workspace, SmootherWorkspace]:
    """Room for one thread, to filter and to smooth."""
    shape, slots = kernel_shape(model), model.component_slots(smooth=True)
    limits = limits_of(model, "smoothed")
    # Each forward component may need a smoothed one. A few to spare buy most of the accuracy that more would.
    carried = slots + max(slots // 4, 2)
    capacity = most_candidates(model) + 2 * carried
    smoothed, children, recorded = (new_mixture(shape, size) for size in (carried, capacity, carried))
    backward = SmootherWorkspace(
        smoothed, children, recorded, limits._replace(max_components=carried), limits, False
    )
    return allocate_workspace(model, capacity), backward
