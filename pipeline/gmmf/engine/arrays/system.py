"""A model as the kernels take it, and the workspaces that they need for it."""

from functools import partial

from gmmf.engine.arrays.noise import angle_periods, build_noise
from gmmf.kernels.compiler.sizes import WIDE, WIDTH, Shape
from gmmf.kernels.filter.split_table import split_table
from gmmf.kernels.quadrature.rules import quadrature_rules
from gmmf.kernels.structures import PREDICTORS, SmootherWorkspace, Splitting, System, Workspace
from gmmf.kernels.workspace import new_batched_reducer, new_mixture, new_reducer
from gmmf.model import Model, cache_per_model, limits
from gmmf.model.capacity import candidate_capacity, split_capacity


@cache_per_model
def kernel_shape(model: Model) -> Shape:
    """Return the sizes and features of the model that its kernels' machine code depends on."""
    integrates = model.measurement.needs_quadrature or model.process.has_ode
    angles = any(name in model.spec.angles for name in model.observations)
    return Shape(len(model.states), len(model.observations), model.nonlinear, integrates, angles)


def build_system(model: Model, residuals: bool = False) -> System:
    """Build the model's noise mixtures and settings as a kernel's argument.

    Kernels write into it, so each thread needs its own. It holds addresses of native code, which are valid
    only while `model` lives. With `residuals`, that code includes the measurement's cdfs.
    """
    prior, process, measurement = build_noise(model, residuals)
    quadrature = quadrature_rules(int(measurement.factors[:, PREDICTORS].max(initial=0)))
    settings = model.spec.nonlinear
    split_count = {"none": 1, "adaptive": 0}.get(settings.split, settings.split) if model.nonlinear else 1
    splitting = Splitting(
        settings.linearisation == "sigma-point",
        split_count,
        float(settings.tolerance),
        settings.max_pieces,
        *split_table(split_count or limits.SPLIT_SIZE),
    )
    predicted, filtered = map(model.spec.reduction.for_stage, ("predicted", "filtered"))
    return System(prior, process, measurement, splitting, quadrature, predicted, filtered)


def max_candidates(model: Model) -> int:
    """Return the most components that a prediction or an update can make, before they are reduced."""
    slots = model.component_slots(smooth=False)
    return max(candidate_capacity(model, mixture, slots) for mixture in (model.process, model.measurement))


def allocate_workspace(model: Model, capacity: int = 0, lanes: int = WIDTH) -> Workspace:
    """Allocate one thread's workspace for filtering a track, with vectors of `lanes` components.

    Its reducer holds the filter's largest mixture, or `capacity` components if that is more.
    """
    shape, slots, candidates = kernel_shape(model), model.component_slots(smooth=False), max_candidates(model)
    mixture = partial(new_mixture, shape, lanes=lanes)
    return Workspace(
        process_split=mixture(split_capacity(model, model.process, slots)),
        propagated=mixture(candidates),
        predicted=mixture(slots),
        measurement_split=mixture(split_capacity(model, model.measurement, slots)),
        conditioned=mixture(candidates),
        filtered=mixture(slots),
        reducer=new_reducer(shape, max(capacity, candidates), angle_periods(model, model.states), lanes),
    )


def allocate_batched_workspace(model: Model) -> Workspace:
    """Allocate one thread's workspace for filtering a linear model's mixtures with a track in each lane."""
    shape, slots, candidates = kernel_shape(model), model.component_slots(smooth=False), max_candidates(model)
    mixture = partial(new_mixture, shape, lanes=WIDE)
    return Workspace(
        process_split=mixture(0),
        propagated=mixture(candidates * WIDE),
        predicted=mixture(slots * WIDE),
        measurement_split=mixture(0),
        conditioned=mixture(candidates * WIDE),
        filtered=mixture(slots * WIDE),
        reducer=new_batched_reducer(shape, candidates, angle_periods(model, model.states)),
    )


def allocate_smoother_workspaces(model: Model) -> tuple[Workspace, SmootherWorkspace]:
    """Allocate one thread's workspaces for smoothing: the filter's, enlarged, and the backward pass's."""
    shape, slots = kernel_shape(model), model.component_slots(smooth=True)
    recorded_limits = model.spec.reduction.for_stage("smoothed")
    # Each forward component may need a smoothed one. A few to spare buy most of the accuracy that more would.
    cap = slots + max(slots // 4, 2)
    capacity = max_candidates(model) + 2 * cap
    smoothed, children, recorded = (new_mixture(shape, size) for size in (cap, capacity, cap))
    backward_limits = recorded_limits._replace(max_components=cap)
    smoother = SmootherWorkspace(smoothed, children, recorded, backward_limits, recorded_limits, False)
    return allocate_workspace(model, capacity), smoother
